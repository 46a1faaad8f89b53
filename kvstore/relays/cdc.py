"""Change data capture: a snapshot of a prefix, and then every change after it.

A feed's position is a record in the store. The version at which that record is first written is the
snapshot's, so garbage collection waits for the feed from its first moment. The position is saved
after the sink has the events, and under the feed's lock.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from typing import NoReturn

from kvstore.client import arguments, records
from kvstore.client.arguments import Data
from kvstore.client.asynchronous import Client
from kvstore.client.transactions import outbox
from kvstore.client.values import Change, Entry
from kvstore.errors import HistoryExpired, InvalidRequest
from kvstore.locks.lock import Lock
from kvstore.protocol.keyspace import FEEDS, NAMED_FEEDS
from kvstore.relays.delivery import Oversize, deliver, keep_running, oversize_error
from kvstore.relays.envelope import Envelope
from kvstore.relays.sinks import Event, Sink
from kvstore.text import escape, quote
from kvstore.topics.consumer_group import DEAD_SUFFIX
from kvstore.v1.records_pb2 import FeedPosition
from txn import limits
from txn.spans import after
from txn.v1.data_pb2 import Op

_LOCK_TTL_SECONDS = 5
_IDLE_SAVE_SECONDS = 5
_PART_BYTES = limits.VALUE_BYTES - (64 << 10)
"""The limit on a dead letter's payload. It leaves room for the key and the headers."""

log = logging.getLogger(__name__)


class Feed:
    def __init__(
        self, db: Client, name: Data, *, schemas: bool = False, oversize: Oversize = "stop"
    ) -> None:
        self._db = db
        self._store = db.records
        self._name = arguments.name(name, "feed's name")
        self._key = FEEDS + self._name
        self._envelope = Envelope(self._name, schemas)
        self._dead_topic: bytes | None = None
        if oversize == "dead-letter":
            self._dead_topic = arguments.name(self._name + DEAD_SUFFIX, "dead-letter topic")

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
            await self._write(records.delete(self._key), lock)
        return existed

    async def _load(self, prefix: bytes) -> FeedPosition | None:
        if (entry := await self._store.entry(self._key)) is None:
            return None
        if (position := _position_in(entry)).prefix != prefix:
            raise InvalidRequest(
                f"feed {quote(self._name)} follows the prefix {quote(position.prefix)}; "
                "give that one, or take another name"
            )
        return position

    async def _save(self, position: FeedPosition, lock: Lock) -> int:
        return await self._write(records.put(self._key, position.SerializeToString()), lock)

    async def _write(self, op: Op, lock: Lock) -> int:
        return (await self._store.write(op, records.alive(lock.requirement()[0]))).version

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
                rows = [(version, Change(entry.key, None, entry.value)) for entry in page]
                await self._deliver(rows, position, sink, lock)
                position.snapshot_from = after(page[-1].key)
                await self._save(position, lock)
        position.ClearField("snapshot_from")
        await self._save(position, lock)

    async def _send_changes(self, position: FeedPosition, sink: Sink, lock: Lock) -> None:
        watch = self._db.watch(position.prefix, after=position.version)
        now = asyncio.get_running_loop().time
        saved_at = now()
        while True:
            changes = [(c.version, change) for c in await watch.poll() for change in c.changes]
            await self._deliver(changes, position, sink, lock)
            if changes or now() - saved_at > _IDLE_SAVE_SECONDS:
                position.version, saved_at = watch.position, now()
                await self._save(position, lock)

    async def _deliver(
        self, changes: list[tuple[int, Change]], position: FeedPosition, sink: Sink, lock: Lock
    ) -> None:
        now = self._store.session.cluster_time()
        is_snapshot = position.HasField("snapshot_from")
        events = [self._envelope.event(*c, now, is_snapshot=is_snapshot) for c in changes]

        async def on_oversize(index: int, reason: str) -> None:
            if self._dead_topic is not None:
                await self._dead_letter(self._dead_topic, events[index], reason, lock)
                return
            version, change = changes[index]
            if is_snapshot:
                position.snapshot_from = change.key
            else:
                position.version = version - 1
            await self._save(position, lock)
            raise oversize_error(reason)

        await deliver(sink, events, lock, on_oversize)

    async def _dead_letter(self, topic: bytes, event: Event, reason: str, lock: Lock) -> None:
        """An event holds two values, escaped, so it may need several messages."""
        body, tags = event.body(), outbox.Tags(self._store.session.random)
        parts = [body[start : start + _PART_BYTES] for start in range(0, len(body), _PART_BYTES)]
        headers = {"original_id": event.id, "feed": escape(self._name), "reason": reason}
        for number, part in enumerate(parts, 1):
            value = outbox.encode(part, event.key, {**headers, "part": f"{number}/{len(parts)}"})
            await self._write(records.put(outbox.new_key(topic, tags), value), lock)
        log.warning("%s; it is dead-lettered to topic %s", reason, quote(topic))


async def feeds(db: Client) -> AsyncIterator[tuple[bytes, FeedPosition]]:
    """Every named feed."""
    async for entry in db.records.scan(NAMED_FEEDS):
        yield entry.key[1:], _position_in(entry)


def _position_in(entry: Entry) -> FeedPosition:
    position = FeedPosition.FromString(entry.value or b"")
    position.version = position.version or entry.version
    return position
