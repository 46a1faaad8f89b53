"""Finds transactions that linger in the ranges this node leads, and has them recovered."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from kvstore.server.replica import Replica
from kvstore.server.router import Router
from kvstore.tasks import Tasks
from kvstore.v1.peer_pb2 import Recover
from txn.coordinator import Errand
from txn.errors import Refused
from txn.spans import Span
from txn.v1.commands_pb2 import Done, Txn

_INTERVAL_SECONDS = 0.2
_RECOVERY_SECONDS = 1.0
_MAX_RECOVERIES = 1024


class Sweeper:
    """It can afford to be hasty: recovery leaves alone a transaction whose coordinator lives."""

    def __init__(self, replicas: dict[int, Replica], router: Router, tasks: Tasks) -> None:
        self._replicas = replicas
        self._router = router
        self._tasks = tasks
        self._recovering: set[bytes] = set()

    async def run(self) -> None:
        seen_before: set[bytes] = set()
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            present = list(self._transactions())
            for txn, span in present:
                is_due = txn.id in seen_before and txn.id not in self._recovering
                if is_due and len(self._recovering) < _MAX_RECOVERIES:
                    self._recovering.add(txn.id)
                    self._tasks.spawn(self._recover(txn, span))
            seen_before = {txn.id for txn, _ in present}

    def _transactions(self) -> Iterator[tuple[Txn, Span]]:
        for replica in self._replicas.values():
            if replica.leadership is not None:
                for part in replica.machine.locks:
                    yield part.txn, part.span
                for record in replica.machine.records.values():
                    yield record.txn, Span.around(record.txn.anchor)

    async def _recover(self, txn: Txn, span: Span) -> None:
        request = Recover(txn=txn, span=span.message())
        with suppress(Refused):
            await self._router.call(txn.anchor, request, Done, Errand.lasting(_RECOVERY_SECONDS))
        self._recovering.discard(txn.id)
