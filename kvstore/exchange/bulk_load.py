"""Writes many keys quickly, and not atomically."""

import asyncio
from collections.abc import Callable, Iterable
from typing import NamedTuple

from kvstore.client import reads
from kvstore.client.transport.retries import InDoubt
from kvstore.client.transport.session import Session
from kvstore.errors import OutcomeUnknown
from kvstore.exchange.external_sort import in_batches
from kvstore.protocol.keyspace import USER
from kvstore.v1.kv_pb2 import Request
from txn import limits
from txn.coordinator import gather
from txn.v1.data_pb2 import Bundle, Op, Write

_BATCH_BYTES = limits.MIB
_STREAMS = 3
"""A node gives one stream at most a quarter of its capacity."""


class Row(NamedTuple):
    key: bytes
    """With the byte of its key space."""
    value: bytes
    expires_at: int = 0


async def load(
    session: Session,
    rows: Iterable[Row],
    on_written: Callable[[int], object],
    *,
    restoring: bool = False,
) -> None:
    """`rows` are in key order, which is also the order in which nodes write fastest."""
    batches = in_batches(rows, _BATCH_BYTES)

    async def write_batches() -> None:
        loader = _Loader(own := session.sibling(), restoring)
        try:
            await reads.begin(own, None)  # so that it knows the ranges
            for batch in batches:
                await loader.write(batch)
                on_written(len(batch))
        finally:
            await own.close()

    writers = [asyncio.create_task(write_batches()) for _ in range(_STREAMS)]
    try:
        await asyncio.gather(*writers)
    finally:
        batches.close()
        await asyncio.gather(*writers, return_exceptions=True)


class _Loader:
    def __init__(self, session: Session, restoring: bool) -> None:
        self._session = session
        self._restoring = restoring

    async def write(self, rows: list[Row]) -> None:
        plain: dict[int, list[Row]] = {}
        others: list[Row] = []
        range_number = self._session.on_loop().pool.range_number
        for row in rows:
            if row.expires_at or not row.key.startswith(USER):
                others.append(row)
            else:
                plain.setdefault(range_number(row.key[1:]), []).append(row)
        writes = [self._bundle(some) for share in plain.values() for some in _in_bundles(share)]
        await gather([*writes, *map(self._atomically, _in_bundles(others))])

    async def _bundle(self, rows: list[Row]) -> None:
        keys, values, _ = zip(*rows, strict=True)
        bundle = Bundle(keys=keys, values=values, actions=[Bundle.PUT] * len(rows))
        versions = await self._send(Write(bundle=bundle))
        if skipped := [row for row, version in zip(rows, versions, strict=True) if not version]:
            await self._atomically(skipped)

    async def _atomically(self, rows: list[Row]) -> None:
        await self._send(Write(ops=[Op(key=k, put=v, expires_at=at) for k, v, at in rows]))

    async def _send(self, write: Write) -> list[int]:
        write.prefixed, write.restoring = True, self._restoring
        try:
            outcome = await self._session.send_write(
                Request(commit=write), self._session.deadline(None)
            )
        except InDoubt as doubt:
            raise OutcomeUnknown(str(doubt)) from None
        return outcome.versions[:]


def _in_bundles(rows: list[Row]) -> list[list[Row]]:
    return [rows[n : n + limits.BUNDLE_KEYS] for n in range(0, len(rows), limits.BUNDLE_KEYS)]
