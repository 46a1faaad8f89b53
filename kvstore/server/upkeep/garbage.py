"""Collects garbage, and has entries made in idle ranges so that keys expire and horizons move."""

import asyncio
from collections.abc import Callable
from itertools import count

from kvstore.server.ranges.store import Store
from txn.clock import END_OF_TIME, SECOND
from txn.machine.range_machine import RangeMachine
from txn.store.garbage import Sweep

_INTERVAL_SECONDS = 0.5
_EXPIRY_SECONDS = 0.1
_PAUSE_SECONDS = 0.01
_LEISURELY_PAGES = 60
"""It pauses between pages, to leave the loop to requests, unless there are more than this."""
_STEPS = 8
"""An idle range's horizon moves in this many steps for each retention time."""
_MARGIN_NS = 3 * SECOND // 2


class GarbageCollector:
    def __init__(self, store: Store) -> None:
        self._replicas = store.replicas
        self._env = store.env
        self._lifecycle = store.lifecycle
        self._checkpoints = store.checkpoints

    async def expire_keys(self) -> None:
        while True:
            await asyncio.sleep(_EXPIRY_SECONDS)
            now = self._env.clock.now()
            for replica, leadership in self._replicas.led():
                if replica.machine.expiries.first_due(now) is not None and leadership.is_idle:
                    leadership.proposals.request_entry()

    async def collect_history(self) -> None:
        sweep, kept = Sweep.of_history(self._env.directory.state.tables), self._env.retention
        await self._run(sweep, kept.history_ns, kept.history_horizon, lambda m: m.history_horizon)

    async def collect_outcomes(self) -> None:
        sweep, kept = Sweep.of_outcomes(self._env.directory.state.tables), self._env.retention
        await self._run(sweep, kept.outcome_ns, kept.outcome_horizon, lambda m: m.outcome_horizon)

    async def _run(
        self,
        sweep: Sweep,
        retention_ns: int,
        horizon_at: Callable[[int], int],
        horizon: Callable[[RangeMachine], int],
    ) -> None:
        def horizon_of(key: bytes) -> int:
            replica = self._replicas.at(key)
            return END_OF_TIME if replica is None else horizon(replica.machine)

        clock = self._env.clock
        started_over = clock.now()
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            if clock.now() - started_over > retention_ns:
                started_over = clock.now()
                sweep.start_over()
            overdue = horizon_at(clock.now()) - retention_ns // _STEPS
            for replica, leadership in self._replicas.led():
                if horizon(replica.machine) < min(overdue, replica.machine.busy_until):
                    leadership.proposals.request_entry()
            # By then the horizon of every healthy range has passed.
            until, has_more = max(0, overdue - _MARGIN_NS), True
            pages = count()
            while has_more and not self._env.directory.disk.is_full():
                async with self._lifecycle.lock:
                    has_more = sweep.advance(until, horizon_of)
                await self._checkpoints.limit_memory()
                await asyncio.sleep(_PAUSE_SECONDS * (next(pages) < _LEISURELY_PAGES))
