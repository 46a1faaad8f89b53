"""Adds a layer to a backup, while the cluster serves.

The first layer is a scan at one version. A later one is every change since the one before, as a
watch gives them. If those are no longer kept, it is the difference between a new scan and the
backup, and covers its own version only. Scans and watches both close the time that they read at.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from kvstore.backup.archive import Archive, Layer
from kvstore.backup.layers import Row
from kvstore.client import reads, records
from kvstore.client.reads import ScanCursor
from kvstore.client.records import Records
from kvstore.client.transactions import prepared
from kvstore.client.transport.session import Session
from kvstore.errors import TRANSIENT, HistoryExpired, StorageFull, Unavailable
from kvstore.protocol import keyspace, scan_pages
from kvstore.text import quote
from kvstore.v1.admin_pb2 import UserList
from kvstore.v1.kv_pb2 import Request, WatchRequest
from kvstore.v1.records_pb2 import FeedPosition
from kvstore.v1.stored_pb2 import ClusterMetadata
from txn.clock import SECOND
from txn.spans import Span

_SPANS = [
    Span.around(keyspace.METADATA),
    keyspace.NAMED_FEEDS,
    *(keyspace.inner_span(b"", b"", s) for s in (keyspace.QUEUES, keyspace.SYSTEM, keyspace.USER)),
]
_LEASE = re.compile(rb"q(lock|group|feed|worker)/")
"""Leases are left out: a restored one could give a lock back to a holder that has lost it."""
_HOLD_SECONDS = 60
_DECISION_SECONDS = 3

OnRows = Callable[[int], object]


class Taken(NamedTuple):
    layer: Layer
    held_back_by: bytes
    """The global id of a prepared transaction, if the layer had to end before it."""


async def take(session: Session, archive: Archive, on_rows: OnRows) -> Taken:
    async with _holding_history(session):
        version, gid = await _choose_version(session)
        if version <= archive.version:
            reason = f"transaction {quote(gid)} is still prepared" if gid else "the clock is behind"
            raise Unavailable(f"nothing later than the backup can be read, because {reason}")
        try:
            await _add_layer(session, archive, version, on_rows)
        except HistoryExpired:
            if gid:
                message = f"transaction {quote(gid)} has been prepared for longer than `history`"
                raise Unavailable(f"{message}; decide it first, with `kvctl xa`") from None
            raise
        return Taken(archive.layers[-1], gid)


async def _add_layer(session: Session, archive: Archive, version: int, on_rows: OnRows) -> None:
    async def write(earliest: int, rows: AsyncIterator[Row]) -> None:
        with archive.new_layer(earliest, version) as layer:
            async for row in rows:
                layer.add(row)

    if not archive.layers:
        return await write(version, _scan(session, version, on_rows))
    with suppress(HistoryExpired):
        changes = _changes(session, archive.version, version, on_rows)
        return await write(archive.version + 1, changes)
    old = archive.state_at(archive.version)
    return await write(version, _difference(old, _scan(session, version, on_rows), version))


@asynccontextmanager
async def _holding_history(session: Session) -> AsyncIterator[None]:
    """Holds off garbage collection, unless the disk is full. After a crash the hold expires."""
    store, key = Records(session), keyspace.HOLDS + session.random.randbytes(12)
    position = FeedPosition()

    async def hold() -> None:
        with suppress(StorageFull):
            holding = records.put(key, position.SerializeToString(), _HOLD_SECONDS * SECOND)
            version = (await store.write(holding)).version
            position.version = position.version or version

    async def renew() -> None:
        while True:
            await asyncio.sleep(_HOLD_SECONDS / 6)
            with suppress(*TRANSIENT):
                await hold()

    await hold()
    renewing = session.spawn(renew())
    try:
        yield
    finally:
        renewing.cancel()
        with suppress(*TRANSIENT):
            await store.write(records.delete(key), timeout=1)


async def _choose_version(session: Session) -> tuple[int, bytes]:
    """Now, or the start of an undecided prepared transaction, which may yet commit before now."""
    now = await reads.begin(session, None)
    deadline = asyncio.get_running_loop().time() + _DECISION_SECONDS
    while earlier := [t for t in await prepared.listing(session, None) if t.began < now]:
        if asyncio.get_running_loop().time() > deadline:
            return min((transaction.began, transaction.gid) for transaction in earlier)
        await asyncio.sleep(0.1)
    return now, b""


async def _scan(session: Session, version: int, on_rows: OnRows) -> AsyncIterator[Row]:
    for span in _SPANS:
        space = span.start[:1]
        cursor = ScanCursor(keyspace.outer_span(span), None, False, version, space)
        while not cursor.is_done:
            page = await cursor.fetch(session, None)
            cursor.advance(page, [])
            for key, value, written_at, expires_at in scan_pages.rows_of(page):
                if row := _for_backup(Row(space + key, value, written_at, expires_at)):
                    yield row
            on_rows(scan_pages.size_of(page))


async def _changes(session: Session, after: int, until: int, on_rows: OnRows) -> AsyncIterator[Row]:
    for span in _SPANS:
        space = span.start[:1]
        watch = WatchRequest(span=keyspace.outer_span(span).message(), after=after, eager=True)
        while watch.after < until:
            page = (await session.read(b"", Request(space=space, watch=watch), None)).watch
            for c in page.changes:
                row = Row(space + c.key, c.new, c.version, c.expires_at, not c.HasField("new"))
                if c.version <= until and (kept := _for_backup(row)):
                    yield kept
            watch.after, watch.resume_key = page.through, page.resume_key
            on_rows(len(page.changes))


def _for_backup(row: Row) -> Row | None:
    if row.key == keyspace.METADATA:
        users = UserList(users=ClusterMetadata.FromString(row.value).users)
        return row._replace(value=users.SerializeToString())
    return None if _LEASE.match(row.key) else row


async def _difference(
    old: Iterator[Row], new: AsyncIterator[Row], version: int
) -> AsyncIterator[Row]:
    before = next(old, None)
    async for row in new:
        while before is not None and before.key < row.key:
            yield Row(before.key, b"", version, is_deletion=True)
            before = next(old, None)
        if row != before:
            yield row
        if before is not None and before.key == row.key:
            before = next(old, None)
    while before is not None:
        yield Row(before.key, b"", version, is_deletion=True)
        before = next(old, None)
