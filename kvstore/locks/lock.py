"""A lock is a queue of leases: keys that expire unless they are renewed. The first one holds it.

A lease's place is the version at which it was written, which makes the lock fair and serves as the
fencing token. Each waiter watches only the lease before its own.
"""

import asyncio
import math
from contextlib import suppress
from typing import Self

from kvstore.client import arguments, records
from kvstore.client.records import Records
from kvstore.client.transactions.outbox import Tags
from kvstore.errors import (
    ConditionFailed,
    Error,
    HistoryExpired,
    InvalidRequest,
    OutcomeUnknown,
    Unavailable,
)
from kvstore.protocol.keyspace import QUEUES, SYSTEM
from kvstore.tasks import until_first_ends
from kvstore.text import quote
from txn import queues
from txn.clock import SECOND
from txn.spans import Span, after

_TRUSTED_SHARE = 0.9
"""Of the ttl. The rest allows for the nodes' clocks."""
_RELEASE_SECONDS = 2.0
_HEAD_NS = 86400 * SECOND


class _Lease:
    def __init__(
        self, store: Records, key: bytes, ttl_ns: int, sent_at: float, head: bytes
    ) -> None:
        self._store = store
        self.key = key
        self._ttl_ns, self._ttl = ttl_ns, ttl_ns / SECOND
        self._loop = asyncio.get_running_loop()
        self._good_until = sent_at + _TRUSTED_SHARE * self._ttl
        self._head = head
        self.is_first = False
        self.ended = asyncio.Event()
        self.keeper = store.session.spawn(self._keep())

    @property
    def is_alive(self) -> bool:
        return not self.ended.is_set() and self._loop.time() < self._good_until

    def end_soon(self) -> None:
        self._good_until = -math.inf
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.ended.set)

    async def _keep(self) -> None:
        try:
            await until_first_ends(self._renew(), self._await_end())
        finally:
            self.ended.set()
            ops = [records.delete(self.key)]
            if self.is_first:  # spares the next in line a walk over all the leases that have gone
                ops.append(records.put(self._head, self.key[-queues.TICKET_BYTES :], _HEAD_NS))
            with suppress(Error):  # then it expires
                await self._store.write(*ops, timeout=min(self._ttl, _RELEASE_SECONDS))

    async def _await_end(self) -> None:
        await self.ended.wait()

    async def _renew(self) -> None:
        pause = self._ttl / 3
        while True:
            await asyncio.sleep(min(pause, self._good_until - self._loop.time()))
            sent_at, pause = self._loop.time(), self._ttl / 20
            if sent_at >= self._good_until:
                return
            renewal = records.alive(self.key), records.put(self.key, b"", self._ttl_ns)
            try:
                await self._store.write(*renewal, timeout=self._good_until - sent_at)
            except ConditionFailed:
                return
            except Error:
                continue
            if self._loop.time() < self._good_until:  # once it may have seemed lost, it stays lost
                self._good_until, pause = sent_at + _TRUSTED_SHARE * self._ttl, self._ttl / 3


class Lock:
    """Use it with `async with`. It is not re-entrant."""

    def __init__(
        self, store: Records, name: bytes, ttl: float, timeout: float | None, kind: bytes = b"lock"
    ) -> None:
        self._store = store
        self.name = name
        full_name = kind + b"/" + name
        self._queue, self._head = QUEUES + full_name + b"\0", SYSTEM + b"head/" + full_name
        self._ttl_ns = arguments.duration_ns(ttl, "ttl")
        if self._ttl_ns < SECOND // 10:
            raise InvalidRequest(
                f"a lock's ttl must be 0.1 s or more, to be renewed in time: {ttl!r}"
            )
        self._timeout = None if timeout is None else arguments.seconds(timeout)
        self._lease: _Lease | None = None
        self._is_in_use = False
        self.token = 0
        """Higher than that of any earlier holder."""

    @property
    def is_held(self) -> bool:
        """False as soon as the lock may have been lost. Only a fence can make that certain."""
        return self._lease is not None and self._lease.is_alive

    async def __aenter__(self) -> Self:
        return await self.acquire()

    async def __aexit__(self, *exception: object) -> None:
        await self.release()

    async def acquire(self) -> Self:
        if self._is_in_use:
            raise InvalidRequest(f"lock {self._label} has been acquired already; release it first")
        self._is_in_use = True
        try:
            async with asyncio.timeout(self._timeout):
                while not await self._queue_up():
                    pass
        except BaseException as error:
            self._is_in_use = False
            if isinstance(error, TimeoutError):
                message = f"lock {self._label} was not free within {self._timeout:g} s"
                raise Unavailable(message) from None
            if isinstance(error, OutcomeUnknown):
                raise Unavailable(f"lock {self._label} was not acquired: {error}") from None
            raise
        return self

    async def release(self) -> None:
        self._is_in_use = False
        if self._lease is not None:
            self._lease.ended.set()
            await asyncio.wait([self._lease.keeper])

    def give_up(self) -> None:
        """Release it without waiting. Any thread may call this."""
        if self._lease is not None:
            self._lease.end_soon()

    async def wait_lost(self) -> None:
        """Returns once it is no longer held."""
        if self._lease is not None:
            await self._lease.ended.wait()

    def requirement(self) -> tuple[bytes, str]:
        if self._lease is None:
            raise InvalidRequest(f"lock {self._label} has not been acquired")
        return self._lease.key, f"lock {self._label} is no longer held with token {self.token}"

    @property
    def _label(self) -> str:
        return quote(self.name)

    async def _queue_up(self) -> bool:
        """False if its lease ran out while it waited."""
        store, sent_at = self._store, asyncio.get_running_loop().time()
        place = self._queue + queues.PENDING + Tags(store.session.random).next()
        ticket = (await store.write(records.put(place, b"", self._ttl_ns))).version
        lease = _Lease(store, queues.stamped(place, ticket), self._ttl_ns, sent_at, self._head)
        try:
            await self._await_turn(lease)
        finally:
            if not (is_granted := lease.is_first and lease.is_alive):
                lease.ended.set()
        if is_granted:
            self._lease, self.token = lease, ticket
        return is_granted

    async def _await_turn(self, lease: _Lease) -> None:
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
