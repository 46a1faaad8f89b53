"""A lock is a queue of leases: keys that expire unless they are renewed. The first one holds it.

A lease's place is the version at which it was written, which makes the lock fair and serves as the
fencing token. Each waiter watches only the lease before its own.
"""

import asyncio
import os
from contextlib import suppress
from typing import Self

from kvstore.client import arguments, records
from kvstore.client.records import Records
from kvstore.client.transactions.outbox import Tags
from kvstore.errors import (
    HistoryExpired,
    InvalidRequest,
    OutcomeUnknown,
    Unavailable,
)
from kvstore.locks.lease import Lease
from kvstore.protocol.keyspace import QUEUES, SYSTEM
from kvstore.text import quote
from txn import queues
from txn.clock import SECOND
from txn.spans import Span, after


class Lock:
    """Use it with `async with`. It is not re-entrant."""

    def __init__(
        self, store: Records, name: bytes, ttl: float, timeout: float | None, kind: bytes = b"lock"
    ) -> None:
        self._store = store
        self.name, self._label = name, quote(name)
        full_name = kind + b"/" + name
        self._queue, self._head = QUEUES + full_name + b"\0", SYSTEM + b"head/" + full_name
        self._ttl_ns = arguments.duration_ns(ttl, "ttl")
        if self._ttl_ns < SECOND // 10:
            raise InvalidRequest(
                f"a lock's ttl must be 0.1 s or more, to be renewed in time: {ttl!r}"
            )
        self._timeout = None if timeout is None else arguments.seconds(timeout)
        self._lease: Lease | None = None
        self._user = 0
        """The process that has acquired it, or is waiting to."""
        self.token = 0
        """The fencing token, which is higher than that of any earlier holder."""

    @property
    def is_held(self) -> bool:
        """False as soon as the lock may have been lost. Only a fence can make that certain."""
        return self._lease is not None and self._lease.is_alive

    async def __aenter__(self) -> Self:
        return await self.acquire()

    async def __aexit__(self, *exception: object) -> None:
        await self.release()

    async def acquire(self) -> Self:
        if self._user == os.getpid():
            raise InvalidRequest(f"lock {self._label} has been acquired already; release it first")
        self._user = os.getpid()
        try:
            async with asyncio.timeout(self._timeout):
                while not await self._join_queue():
                    pass
        except BaseException as error:
            self._user = 0
            if isinstance(error, TimeoutError):
                message = f"lock {self._label} was not free within {self._timeout:g} s"
                raise Unavailable(message) from None
            if isinstance(error, OutcomeUnknown):
                raise Unavailable(f"lock {self._label} was not acquired: {error}") from None
            raise
        return self

    async def release(self) -> None:
        self._user = 0
        if (lease := self._lease) and lease.is_ours and not lease.task.done():
            lease.ended.set()
            await asyncio.wait([lease.task])

    def give_up(self) -> None:
        """Release it without waiting. Any thread may call this."""
        self._user = 0
        if self._lease is not None:
            self._lease.end_soon()

    async def wait_lost(self) -> None:
        """Returns once it is no longer held."""
        if self._lease is not None and self._lease.is_ours:
            await self._lease.ended.wait()

    def requirement(self) -> tuple[bytes, str]:
        if self._lease is None:
            raise InvalidRequest(f"lock {self._label} has not been acquired")
        return self._lease.key, f"lock {self._label} is no longer held with token {self.token}"

    async def _join_queue(self) -> bool:
        """True once the lock is held, and False if the lease ran out during the wait."""
        writing = self._store.session.finish(self._write_lease())
        try:
            lease, token = await asyncio.shield(writing)
        except asyncio.CancelledError:
            # Its key can be deleted only once the write has said at which version it stands.
            writing.add_done_callback(_end_lease)
            raise
        try:
            await self._wait_until_first(lease)
        finally:
            if not (is_granted := lease.is_first and lease.is_alive):
                lease.ended.set()
        if is_granted:
            self._lease, self.token = lease, token
        return is_granted

    async def _write_lease(self) -> tuple[Lease, int]:
        store, sent_at = self._store, asyncio.get_running_loop().time()
        key = self._queue + queues.PENDING + Tags(store.session.random).next()
        token = (await store.write(records.put(key, b"", self._ttl_ns))).version
        return Lease(store, queues.stamped(key, token), self._ttl_ns, sent_at, self._head), token

    async def _wait_until_first(self, lease: Lease) -> None:
        while lease.is_alive:
            head = await self._store.value(self._head) or b""
            line = Span(min(self._queue + head, lease.key), after(lease.key))
            found, version = await self._store.page(line, 2, reverse=True, least=2)
            # The same snapshot must show that nobody is ahead, and that this lease still stands.
            if not found or found[0].key != lease.key:
                return
            if len(found) == 1:
                lease.is_first = True
                return
            ahead = self._store.watch(Span.around(found[1].key), version)
            with suppress(HistoryExpired):
                while lease.is_alive and all(
                    c.changes[0].new is not None for c in await ahead.poll()
                ):
                    pass


def _end_lease(writing: asyncio.Future[tuple[Lease, int]]) -> None:
    if not writing.cancelled() and writing.exception() is None:
        writing.result()[0].ended.set()
