"""Change data capture: a snapshot of a prefix, and then every change after it.

A feed's position is a record in the store. The version at which that record is first written is the
snapshot's, so garbage collection waits for the feed from its first moment. The position is saved
after the sink has the events, and under the feed's lock.
"""

import asyncio
import hashlib
import logging
from collections.abc import AsyncIterator
from typing import NoReturn

from kvstore.client import arguments, records
from kvstore.client.arguments import Data
from kvstore.client.asynchronous import Client
from kvstore.client.locking import Lock
from kvstore.client.values import Change
from kvstore.errors import HistoryExpired, InvalidRequest
from kvstore.keyspace import FEEDS, NAMED_FEEDS
from kvstore.relays.delivery import deliver, keep_running
from kvstore.relays.sinks import Event, Sink
from kvstore.text import quote
from kvstore.v1.records_pb2 import FeedPosition
from txn.spans import after

_LOCK_TTL_SECONDS = 5
_IDLE_SAVE_SECONDS = 5

log = logging.getLogger(__name__)


class Feed:
    def __init__(self, db: Client, name: Data) -> None:
        self._db = db
        self._store = db.records
        self._name = arguments.name(name, "feed's name")
        self._key = FEEDS + self._name

    async def run(self, prefix: bytes, sink: Sink) -> NoReturn:
        """Stands by while another relay of the same name works."""
        arguments.span(prefix, None, None)
        await self._load(prefix)
        try:
            await keep_running(lambda: self._work(prefix, sink), sink)
        except HistoryExpired:
            raise HistoryExpired(
                f"feed {quote(self._name)} has been behind for longer than `feed_hold`, and "
                "changes have been lost to it; drop it and start it again, with a new snapshot"
            ) from None

    async def drop(self, timeout: float) -> bool:
        """False if there is no such feed. No relay may be running it."""
        async with Lock(self._store, self._name, _LOCK_TTL_SECONDS, timeout, kind=b"feed") as lock:
            existed = await self._store.entry(self._key) is not None
            await self._store.write(records.delete(self._key), records.alive(lock.requirement()[0]))
        return existed

    async def _load(self, prefix: bytes) -> FeedPosition | None:
        if (entry := await self._store.entry(self._key)) is None:
            return None
        position = FeedPosition.FromString(entry.value or b"")
        if position.prefix != prefix:
            raise InvalidRequest(
                f"feed {quote(self._name)} follows the prefix {quote(position.prefix)}; "
                "give that one, or take another name"
            )
        position.version = position.version or entry.version
        return position

    async def _save(self, position: FeedPosition, lock: Lock) -> int:
        saving = records.put(self._key, position.SerializeToString())
        return (await self._store.write(saving, records.alive(lock.requirement()[0]))).version

    async def _work(self, prefix: bytes, sink: Sink) -> None:
        log.info("standing by for feed %s", quote(self._name))
        async with Lock(self._store, self._name, _LOCK_TTL_SECONDS, None, kind=b"feed") as lock:
            log.info("relaying feed %s to %s", quote(self._name), sink.name)
            if (position := await self._load(prefix)) is None:
                position = FeedPosition(prefix=prefix, snapshot_from=b"")
                position.version = await self._save(position, lock)
            if position.HasField("snapshot_from"):
                await self._send_snapshot(position, sink, lock)
            await self._send_changes(position, sink, lock)

    async def _send_snapshot(self, position: FeedPosition, sink: Sink, lock: Lock) -> None:
        version = position.version
        pages = self._db.scan(position.prefix, start=position.snapshot_from, at=version)
        while (page := await pages.next_page()) is not None:
            if page:
                rows = [Change(entry.key, None, entry.value) for entry in page]
                await deliver(sink, [self._event(version, row, "r") for row in rows], lock)
                position.snapshot_from = after(page[-1].key)
                await self._save(position, lock)
        position.ClearField("snapshot_from")
        await self._save(position, lock)

    async def _send_changes(self, position: FeedPosition, sink: Sink, lock: Lock) -> None:
        watch, now = (
            self._db.watch(position.prefix, after=position.version),
            asyncio.get_running_loop().time,
        )
        saved_at = now()
        while True:
            events = [
                self._event(commit.version, change, _op_of(change))
                for commit in await watch.poll()
                for change in commit.changes
            ]
            await deliver(sink, events, lock)
            if events or now() - saved_at > _IDLE_SAVE_SECONDS:
                position.version, saved_at = watch.position, now()
                await self._save(position, lock)

    def _event(self, version: int, change: Change, op: str) -> Event:
        key, milliseconds = change.key, version // 10**6
        id = f"{version}-{hashlib.sha256(key).hexdigest()[:24]}"
        source = {
            "connector": "kvstore",
            "name": self._name,
            "ts_ms": milliseconds,
            "snapshot": "true" if op == "r" else "false",
            "sequence": str(version),
        }
        document = {
            "id": id,
            "before": None if change.old is None else {"key": key, "value": change.old},
            "after": None if change.new is None else {"key": key, "value": change.new},
            "source": source,
            "op": op,
            "ts_ms": self._store.session.pool.cluster_time() // 10**6,
        }
        return Event(id, key, document)


async def feeds(db: Client) -> AsyncIterator[tuple[bytes, FeedPosition]]:
    """Every named feed."""
    async for entry in db.records.scan(NAMED_FEEDS):
        position = FeedPosition.FromString(entry.value or b"")
        position.version = position.version or entry.version
        yield entry.key[1:], position


def _op_of(change: Change) -> str:
    return "c" if change.old is None else "d" if change.new is None else "u"
