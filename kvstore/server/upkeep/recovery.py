"""Finds transactions that linger in the ranges this node leads, and has them recovered."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.v1.peer_pb2 import Recover
from txn.context import RequestContext
from txn.errors import Refused
from txn.spans import Span
from txn.v1.commands_pb2 import Done, Txn

_INTERVAL_SECONDS = 0.2
_RECOVERY_SECONDS = 1.0
_MAX_RECOVERIES = 1024
_EXTERNAL_SWEEPS = 4


class RecoverySweeper:
    """It may ask early, because recovery leaves a transaction alone while its coordinator works."""

    def __init__(self, transport: Transport, store: Store) -> None:
        self._replicas = store.replicas
        self._router = transport.router
        self._coordinator = store.coordinator
        self._tasks = transport.tasks
        self._recovering: set[bytes] = set()

    async def run(self) -> None:
        sightings: dict[bytes, int] = {}
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            self._coordinator.drop_finished_records()
            present = list(self._transactions())
            sightings = {txn.id: sightings.get(txn.id, 0) + 1 for txn, _, _ in present}
            for txn, span, patience in present:
                is_due = sightings[txn.id] > patience and txn.id not in self._recovering
                if txn.is_external:  # it may well stay for hours
                    is_due = is_due and sightings[txn.id] % _EXTERNAL_SWEEPS == 0
                if is_due and len(self._recovering) < _MAX_RECOVERIES:
                    self._recovering.add(txn.id)
                    self._tasks.spawn(self._recover(txn, span))

    def _transactions(self) -> Iterator[tuple[Txn, Span, int]]:
        """Each transaction, a span that it holds, and how many sweeps it may last."""
        for replica, _ in self._replicas.led():
            if replica.machine.locks.holders:
                for held in replica.machine.locks:
                    yield held.txn, held.span, 1
            for record in replica.machine.records.values():
                yield record.txn, Span.around(record.txn.anchor), 4

    async def _recover(self, txn: Txn, span: Span) -> None:
        request = Recover(txn=txn, span=span.message())
        with suppress(Refused):
            await self._router.call(
                txn.anchor, request, Done, RequestContext.lasting(_RECOVERY_SECONDS)
            )
        self._recovering.discard(txn.id)
