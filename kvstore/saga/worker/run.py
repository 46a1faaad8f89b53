"""Drives one saga while its worker has the claim: store a transition, act on it, store the next."""

import asyncio
import logging
from contextlib import nullcontext, suppress

from kvstore.errors import PermissionDenied
from kvstore.saga import locks
from kvstore.saga.record import State, type_prefix
from kvstore.saga.transitions import Transitions
from kvstore.saga.worker.attempt import Attempt, describe
from kvstore.saga.worker.claimed_record import ClaimedRecord, ClaimLost
from kvstore.saga.worker.interrupts import Interrupted, Interrupts
from kvstore.saga.worker.resources import Resources
from txn.clock import SECOND

_CROWDED_SECONDS = 2
_BLOCKED_SECONDS = 5.0

log = logging.getLogger(__name__)


class Run:
    def __init__(self, resources: Resources, claimed: ClaimedRecord) -> None:
        self._resources, self._claimed = resources, claimed
        self._saga, self._name = claimed.saga, claimed.claim.name
        self.interrupts = Interrupts(claimed)

    async def drive(self) -> None:
        """When this returns, the claim is gone."""
        try:
            with suppress(ClaimLost):
                await self._drive_to_rest()
            if not self._claimed.is_released:
                await self._claimed.release()
        except Exception as error:
            await self._report(error)
            with self._resources.waiting():
                await asyncio.sleep(_BLOCKED_SECONDS)
            await self._claimed.requeue()

    async def _drive_to_rest(self) -> None:
        claimed = self._claimed
        if not self._name.startswith(type_prefix(self._saga.name)):
            return  # whoever wrote the ticket may have no right to that saga
        await claimed.load()
        if claimed.record.shape != self._saga.shape and not claimed.record.is_at_rest:
            await self._refuse()
            return
        while not claimed.record.is_at_rest:
            try:
                await self._advance()
            except Interrupted:  # while it waited for its locks or for its next attempt
                await claimed.load()
                await claimed.save()
        if claimed.record.state is State.STUCK:
            await self._resources.alert(claimed.record)  # under the claim, so a crash repeats it

    async def _advance(self) -> None:
        claimed, record = self._claimed, self._claimed.record
        if record.is_in_flight and claimed.is_owned:
            await Attempt(self._resources, claimed, self.interrupts).run()
        elif record.is_in_flight:
            await claimed.save(lambda t: t.interrupt("its worker stopped"))
        elif record.needs_locks:
            await self._take_locks()
        elif not claimed.is_owned:
            await claimed.save()
        else:
            await self._await_next_attempt()

    async def _await_next_attempt(self) -> None:
        """Waits out the backoff and an open circuit, neither of which uses up an attempt."""
        claimed, current = self._claimed, self._claimed.transitions()
        circuit = self._resources.circuit_of(current.action)
        with self._resources.waiting():
            async with self.interrupts.allowed():
                await asyncio.sleep((claimed.record.retry_at - claimed.now()) / SECOND)
                if not circuit.is_closed:
                    await claimed.note("paused", "its breaker is open", current.step.name)
                await circuit.await_permission()
        await claimed.save(has_waited=True)

    async def _take_locks(self) -> None:
        with self._resources.waiting():
            async with self.interrupts.allowed():
                if await self._await_locks():
                    return
            # If waiters filled every worker, none would have room for the saga that holds the lock.
            await asyncio.sleep(_CROWDED_SECONDS)
            await self._claimed.requeue()
            raise ClaimLost

    async def _await_locks(self) -> bool:
        """All or none, so that sagas cannot deadlock. False if the worker has no room to wait."""
        claimed, store, blocker = self._claimed, self._resources.db.records, None
        while claimed.record.needs_locks and claimed.record.state is State.RUNNING:
            if blocker and self._resources.is_crowded:
                return False
            # Of this worker's sagas that wait for one lock, only the first needs to watch it.
            async with self._resources.queue_for(blocker) if blocker else nullcontext():
                if blocker:
                    await locks.await_free(store, blocker, self._name)
                if await claimed.write(Transitions.take_locks):
                    break
            await claimed.load()
            blocker = await locks.first_taken(store, claimed.record.locks, self._name)
        return True

    async def _refuse(self) -> None:
        record = self._claimed.record
        reason = (
            f"it was started with {record.shape}, and this worker has {self._saga.shape}; "
            "it waits for a worker with the old ones"
        )
        log.error("refusing %s saga %r: %s", record.type, record.id, reason)
        await self._claimed.note("refused", reason)
        await self._claimed.requeue(record.shape)

    async def _report(self, error: Exception) -> None:
        """Says in the log and in the timeline why the saga cannot be driven."""
        reason, id = describe(error), self._name.partition(b"\0")[2].decode(errors="replace")
        log.error(
            "%s saga %r cannot go on here, and will be offered to all workers again: %s",
            self._saga.name,
            id,
            reason,
            exc_info=None if isinstance(error, PermissionDenied) else error,
        )
        with suppress(Exception):  # the same cause may forbid this too
            await self._claimed.load()
            await self._claimed.note("blocked", reason)
