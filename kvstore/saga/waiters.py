"""Waits for sagas to come to rest. All who wait for one type on one client share one watch."""

import asyncio
from contextlib import suppress
from weakref import WeakKeyDictionary

from kvstore.client import records
from kvstore.client.asynchronous import Client
from kvstore.client.records import Records
from kvstore.client.values import Entry
from kvstore.errors import HistoryExpired, Unavailable
from kvstore.saga import operations
from kvstore.saga.record import RECORDS, Record, name_of, type_prefix
from kvstore.tasks import PerLoop

_AT_REST = b'"state":"completed"', b'"state":"compensated"', b'"state":"stuck"'


class _SharedWatch:
    """Watches one type's records, from when it is made and for as long as anybody waits."""

    def __init__(self, store: Records, type: str) -> None:
        self._store, self._start = store, 0
        self._watch = store.watch(records.under(RECORDS + type_prefix(type)), after=0)
        self.waiters: dict[bytes, list[asyncio.Future[Record | None]]] = {}
        self.task = store.session.spawn(self._run())

    async def cover(self, key: bytes) -> None:
        """Afterwards, each change to the key is seen either by a read or by the watch."""
        await self._watch
        if self._start in (0, position := self._watch.position):
            # A write in flight can be below the watch's start. A read at that version waits for it.
            with suppress(HistoryExpired):
                await self._store.entry(key, at=position)

    async def _run(self) -> None:
        try:
            self._start = (await self._watch).position
            while True:
                for commit in await self._watch.poll():
                    for key, _, value in commit.changes:
                        self._on_change(RECORDS[:1] + key, value or b"", commit.version)
                if not self.waiters:
                    return
        except (Unavailable, HistoryExpired):
            pass  # each waiter then reads its record, and gets the error if it persists
        finally:
            for waiter in (waiter for waiters in self.waiters.values() for waiter in waiters):
                if not waiter.done():
                    waiter.set_result(None)

    def _on_change(self, key: bytes, value: bytes, version: int) -> None:
        # Most changes leave the saga running, and are not worth parsing.
        if key in self.waiters and any(state in value for state in _AT_REST):
            record = Record.of(Entry(key, value, version))
            for waiter in self.waiters[key] if record.is_at_rest else ():
                if not waiter.done():
                    waiter.set_result(record)


_watches: WeakKeyDictionary[Client, PerLoop[dict[str, _SharedWatch]]] = WeakKeyDictionary()


async def wait(db: Client, type: str, id: str, timeout: float | None) -> Record:
    key, watches = RECORDS + name_of(type, id), _watches.setdefault(db, PerLoop(dict)).get()
    async with asyncio.timeout(timeout):
        while True:
            if type not in watches or watches[type].task.done():
                watches[type] = _SharedWatch(db.records, type)
            watch, waiter = watches[type], asyncio.get_running_loop().create_future()
            watch.waiters.setdefault(key, []).append(waiter)
            try:
                await watch.cover(key)
                if (record := await operations.get(db, type, id)) is None:
                    raise operations.NoSuchSaga(type, id)
                if record.is_at_rest:
                    return record
                # The watch may be behind, and show a saga stuck that has since been retried.
                later: Record | None = await waiter
                if later is not None and later.turn > record.turn:
                    return later
            finally:
                watch.waiters[key].remove(waiter)
                if not watch.waiters[key]:
                    del watch.waiters[key]
