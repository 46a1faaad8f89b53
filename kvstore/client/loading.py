"""Writes many keys quickly, in order where a key repeats, and not atomically."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from kvstore.client.session import InDoubt, Session
from kvstore.errors import OutcomeUnknown
from kvstore.keyspace import USER
from kvstore.v1.kv_pb2 import Request
from txn import limits
from txn.coordinator import gather
from txn.v1.data_pb2 import Bundle, Op, Write

_WAVE_ROWS = 4096
_WAVE_BYTES = 4 * limits.MIB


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
    """One wave of rows is read while the one before is written."""
    loader, writing = _Loader(session, restoring), None
    earlier: dict[bytes, Row] = {}
    try:
        for wave, count in _waves(rows):
            if writing and not earlier.keys().isdisjoint(wave):
                await writing
            before, earlier = writing, wave
            writing = asyncio.create_task(loader.write(wave.values(), count, on_written))
            await (before or asyncio.sleep(0))
        await (writing or asyncio.sleep(0))
    except BaseException:
        if writing is not None:
            writing.cancel()
            await asyncio.gather(writing, return_exceptions=True)
        raise


def _waves(rows: Iterable[Row]) -> Iterator[tuple[dict[bytes, Row], int]]:
    """The last row for each key, and how many rows that stands for."""
    wave: dict[bytes, Row] = {}
    count = size = 0
    for row in rows:
        wave[row.key] = row
        count, size = count + 1, size + len(row.key) + len(row.value)
        if count >= _WAVE_ROWS or size >= _WAVE_BYTES:
            yield wave, count
            wave, count, size = {}, 0, 0
    if wave:
        yield wave, count


class _Loader:
    def __init__(self, session: Session, restoring: bool) -> None:
        self._session = session
        self._restoring = restoring

    async def write(self, rows: Iterable[Row], count: int, done: Callable[[int], object]) -> None:
        plain: dict[int, list[Row]] = {}
        others: list[Row] = []
        range_number = self._session.pool.range_number
        for row in sorted(rows):
            if row.expires_at or not row.key.startswith(USER):
                others.append(row)
            else:
                plain.setdefault(range_number(row.key[1:]), []).append(row)
        writes = [self._bundle(some) for share in plain.values() for some in _cut(share)]
        await gather([*writes, *map(self._atomically, _cut(others))])
        done(count)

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
            outcome = await self._session.settle(
                Request(commit=write), self._session.deadline(None)
            )
        except InDoubt as doubt:
            raise OutcomeUnknown(str(doubt)) from None
        return outcome.versions[:]


def _cut(rows: list[Row]) -> list[list[Row]]:
    return [rows[n : n + limits.BUNDLE_KEYS] for n in range(0, len(rows), limits.BUNDLE_KEYS)]
