"""The sagas that wait for a worker, and which worker has which.

A saga that is not at rest is either a *ticket* in its type's queue or a *claim* in a worker's
slot. It changes from one to the other in one commit. Slots are used again and again, and queues are
read from a moving head, so finding work costs the same however many sagas have finished.
"""

import hashlib
from contextlib import suppress
from typing import NamedTuple

from kvstore.client import records
from kvstore.client.records import Records
from kvstore.client.transactions.outbox import Tags
from kvstore.client.values import Entry
from kvstore.errors import ConditionFailed, HistoryExpired
from kvstore.protocol.keyspace import QUEUES, SYSTEM
from kvstore.saga.record import type_prefix
from txn import limits, queues
from txn.clock import SECOND
from txn.spans import after
from txn.v1.data_pb2 import Op

_WORKERS = SYSTEM + b"saga-worker\0"
_CLAIMS = SYSTEM + b"saga-claim\0"
_HEAD_NS = 7 * 86400 * SECOND
_PAGE = 200


def queue_of(type: str, shape: str | None = None) -> bytes:
    """With a shape, the queue that is read only by workers whose saga has that shape."""
    mark = "" if shape is None else hashlib.sha256(shape.encode()).hexdigest()[:16]
    return QUEUES + f"saga/{mark}/{type}\0".encode()


def ticket(queue: bytes, name: bytes, tags: Tags) -> Op:
    """`name` is the saga's, from `record.name_of`."""
    return records.put(queue + queues.PENDING + tags.next(), name, limits.TTL_SECONDS * SECOND)


class Claim(NamedTuple):
    slot: bytes
    name: bytes
    version: int
    """The slot's version. The name is not enough, as the saga may have been in the slot before."""

    def check(self) -> Op:
        return records.at_version(self.slot, self.version)


class QueueReader:
    """One worker's position in one queue."""

    def __init__(self, store: Records, queue: bytes) -> None:
        self._store = store
        self._queue = queue
        self._head_key = SYSTEM + b"head/" + queue[1:-1]
        self._head: bytes | None = None

    async def next_tickets(self) -> list[Entry]:
        """Waits until there are some. Other workers may claim them first."""
        if self._head is None:
            self._head = await self._store.value(self._head_key) or b""
        while True:
            unread = records.under(self._queue, self._head)
            found, version = await self._store.page(unread, _PAGE)
            # Tickets line up by version, so none will appear before these, or below that version.
            if found:
                self._head = found[0].key[len(self._queue) :]
                return found
            self._head = (version + 1).to_bytes(8)
            watch = self._store.watch(records.under(self._queue, self._head), version)
            with suppress(HistoryExpired):
                while not await watch.poll():
                    pass

    def head_after(self, tickets: list[Entry]) -> Op:
        """Moves the stored head past these tickets, the queue's first. It goes with their claim."""
        return records.put(self._head_key, after(tickets[-1].key)[len(self._queue) :], _HEAD_NS)


class Claims:
    """One worker's claims on one type of saga, under one lease."""

    def __init__(self, store: Records, type: str, worker: str, lease: bytes) -> None:
        self._store = store
        self._registration = _WORKERS + type_prefix(type) + worker.encode()
        self.worker = worker
        self._lease = lease
        self._free_slots: list[int] = []
        self._slots_made = 0

    async def register(self) -> None:
        await self._store.write(
            records.put(self._registration, self._lease), records.alive(self._lease)
        )

    async def take(self, reader: QueueReader, tickets: list[Entry]) -> list[Claim]:
        """Claims all of the tickets, or none if another worker got one of them first."""
        taken = [(self._new_slot(), ticket.value or b"") for ticket in tickets]
        ops = [op for t in tickets for op in (records.alive(t.key), records.delete(t.key))]
        ops += [records.put(slot, name) for slot, name in taken]
        try:
            outcome = await self._store.write(
                *ops, reader.head_after(tickets), records.alive(self._lease)
            )
        except ConditionFailed as failure:
            if failure.record == self._lease:
                raise
            for slot, _ in taken:
                self.free(slot)
            return []
        return [Claim(slot, name, outcome.version) for slot, name in taken]

    def free(self, slot: bytes) -> None:
        self._free_slots.append(int.from_bytes(slot[-4:]))

    def _new_slot(self) -> bytes:
        if not self._free_slots:
            self._free_slots.append(self._slots_made)
            self._slots_made += 1
        return _slots_of(self._registration) + self._free_slots.pop().to_bytes(4)


async def requeue_orphans(store: Records, type: str) -> int:
    """Turn the claims of workers whose leases have gone back into tickets. Returns how many."""
    count = 0
    async for registration in store.scan(records.under(_WORKERS + type_prefix(type))):
        if await store.entry(registration.value or b"") is not None:
            continue
        slots = records.under(_slots_of(registration.key))
        with suppress(ConditionFailed):  # another worker requeues them, or their owner just wrote
            while found := (await store.page(slots, _PAGE))[0]:
                tags, ops = Tags(store.session.random), []
                for claim in (Claim(e.key, e.value or b"", e.version) for e in found):
                    ops += [claim.check(), records.delete(claim.slot)]
                    ops.append(ticket(queue_of(type), claim.name, tags))
                await store.write(*ops)
                count += len(found)
            await store.write(records.delete(registration.key))
    return count


async def has_live_worker(store: Records, type: str) -> bool:
    async for registration in store.scan(records.under(_WORKERS + type_prefix(type))):
        if await store.entry(registration.value or b"") is not None:
            return True
    return False


async def is_claimed(store: Records, type: str, name: bytes) -> bool:
    async for slot in store.scan(records.under(_CLAIMS + type_prefix(type))):
        if slot.value == name:
            return True
    return False


def _slots_of(registration: bytes) -> bytes:
    return _CLAIMS + registration.removeprefix(_WORKERS) + b"\0"
