"""A lease: a key in a lock's queue, which is renewed until it ends, and is then deleted."""

import asyncio
import math
import os
from contextlib import suppress

from kvstore.client import records
from kvstore.client.records import Records
from kvstore.errors import ConditionFailed, Error
from kvstore.tasks import until_first_ends
from txn import queues
from txn.clock import SECOND

_TRUSTED_SHARE = 0.9
"""The holder relies on this much of the ttl. The rest allows for the nodes' clocks."""
_RELEASE_SECONDS = 2.0
_HEAD_NS = 86400 * SECOND


class Lease:
    def __init__(
        self, store: Records, key: bytes, ttl_ns: int, sent_at: float, head: bytes
    ) -> None:
        self._store = store
        self.key = key
        self._ttl_ns, self._ttl = ttl_ns, ttl_ns / SECOND
        self._loop, self._process = asyncio.get_running_loop(), os.getpid()
        self._valid_until = sent_at + _TRUSTED_SHARE * self._ttl
        self._head = head
        """The record that says where the queue begins."""
        self.is_first = self._is_deleted = False
        self.ended = asyncio.Event()
        self.task = store.session.spawn(self._keep_alive())

    @property
    def is_ours(self) -> bool:
        """In a forked child it is the parent's, and the child must leave it alone."""
        return self._process == os.getpid()

    @property
    def is_alive(self) -> bool:
        return self.is_ours and not self.ended.is_set() and self._loop.time() < self._valid_until

    def end_soon(self) -> None:
        if self.is_ours:
            self._valid_until = -math.inf
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self.ended.set)

    async def _keep_alive(self) -> None:
        try:
            await until_first_ends(self._renew(), self.ended.wait())
        finally:
            self.ended.set()
            if self.is_ours:
                deleting = self._delete(min(self._ttl, _RELEASE_SECONDS))
                await asyncio.shield(self._store.session.finish(deleting))
        if self.is_ours and not self._is_deleted:
            self._store.session.spawn(self._delete(self._ttl))  # the holder need not wait for that

    async def _delete(self, seconds: float) -> None:
        ops = [records.delete(self.key)]
        if self.is_first:  # spares the next in line a walk over all the leases that have gone
            ops.append(records.put(self._head, self.key[-queues.TICKET_BYTES :], _HEAD_NS))
        with suppress(Error):  # then it expires
            await self._store.write(*ops, timeout=seconds)
            self._is_deleted = True

    async def _renew(self) -> None:
        pause = self._ttl / 3
        while True:
            await asyncio.sleep(min(pause, self._valid_until - self._loop.time()))
            sent_at, pause = self._loop.time(), self._ttl / 20
            if sent_at >= self._valid_until:
                return
            renewal = records.alive(self.key), records.put(self.key, b"", self._ttl_ns)
            try:
                await self._store.write(*renewal, timeout=self._valid_until - sent_at)
            except ConditionFailed:
                return
            except Error:
                continue
            if self._loop.time() < self._valid_until:  # a lease that has seemed lost stays lost
                self._valid_until, pause = sent_at + _TRUSTED_SHARE * self._ttl, self._ttl / 3
