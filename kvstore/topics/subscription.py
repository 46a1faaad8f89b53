"""A consumer group's way through a topic.

One consumer at a time holds the group's lock. It takes a page of messages by moving the group's
position past them and writing a *delivery* record for each, in one commit. To acknowledge is to
delete that record, so a transaction can do it, and only once. Records that remain are delivered
again: by the next consumer, or by this one after a `nack` or a timeout.
"""

import asyncio
import logging
import weakref
from bisect import insort
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from google.protobuf.message import DecodeError

from kvstore.client import arguments, records
from kvstore.client.arguments import Data
from kvstore.client.records import Records
from kvstore.client.transactions import outbox
from kvstore.client.values import Entry
from kvstore.client.watches import Watch
from kvstore.errors import (
    ConditionFailed,
    HistoryExpired,
    InvalidRequest,
    OutcomeUnknown,
    Unavailable,
)
from kvstore.locks.lock import Lock
from kvstore.protocol.keyspace import SYSTEM
from kvstore.tasks import until_first_ends
from kvstore.text import escape
from kvstore.v1.records_pb2 import GroupPosition, Letter
from txn import limits, queues
from txn.clock import END_OF_TIME
from txn.spans import after
from txn.v1.data_pb2 import Op

DEAD_SUFFIX = b".dead"
_PAGE_MESSAGES = 200
_LONGEST_REASON = 500

log = logging.getLogger(__name__)


class _Retry(NamedTuple):
    ticket: bytes
    attempts: int = 0
    """That this consumer knows of."""
    reason: str = "it was not acknowledged"


@dataclass(frozen=True, eq=False)
class Message:
    id: str
    """The same on every delivery. Ids sort in the order of commits."""
    key: bytes | None
    payload: bytes
    headers: Mapping[str, str]
    version: int
    attempt: int
    _store: Records = field(repr=False)
    _record: bytes = field(repr=False)
    _retries: deque[_Retry] = field(repr=False)

    async def ack(self, *, timeout: float | None = None) -> None:
        await self._store.write(records.delete(self._record), timeout=timeout)

    async def nack(self, reason: object = "it was refused") -> None:
        """Has it delivered again next, after a pause, or dead-lettered if that was its last try."""
        retry = _Retry(bytes.fromhex(self.id), self.attempt, str(reason))
        if all(queued.ticket != retry.ticket for queued in self._retries):
            insort(self._retries, retry)

    def requirement(self) -> tuple[bytes, str]:
        return self._record, f"message {self.id} has been acknowledged already"


async def ack_all(messages: list[Message]) -> None:
    await messages[0]._store.write(*(records.delete(message._record) for message in messages))


async def dead_letter(subscription: "Subscription", message: Message, reason: str) -> None:
    """Moves it to the topic of dead letters now, whatever attempts it has left."""
    retry = _Retry(bytes.fromhex(message.id), message.attempt, reason)
    letter = outbox.letter(message.payload, message.key, message.headers)
    record, burial = message._record, subscription._dead_letter(letter, retry)
    await subscription._write(records.alive(record), records.delete(record), burial)


class Subscription:
    """An endless async iterator of messages. After an error it can be used again."""

    def __init__(
        self,
        store: Records,
        topic: Data,
        group: Data,
        ttl: float,
        max_attempts: int | None,
        ack_timeout: float,
    ) -> None:
        self._store = store
        self._topic, self._group = arguments.name(topic, "topic"), arguments.name(group, "group")
        if max_attempts is not None and (type(max_attempts) is not int or max_attempts < 1):
            raise InvalidRequest(f"max_attempts must be None or at least 1, not {max_attempts!r}")
        self._max_attempts = max_attempts
        self._ack_timeout_ns = arguments.duration_ns(
            0 if ack_timeout is None else ack_timeout, "ack_timeout"
        )
        name = b"%d/%b/%b" % (len(self._topic), self._topic, self._group)
        self._queue = outbox.queue_of(self._topic)
        self._position_key = SYSTEM + b"group/" + name
        self._deliveries = SYSTEM + b"delivery/" + name + b"\0"
        self.lock = Lock(store, name, ttl, None, kind=b"group")
        self._position = GroupPosition()
        self._retries: deque[_Retry] = deque()
        self._fresh: deque[Message] = deque()
        self._review: tuple[bytes, int] | None = None
        """Deliveries are being gone through again: from which ticket, and written up to when."""
        self._token = 0
        """The lock's, when the position was read."""
        self._closing = asyncio.Event()
        self._taking = asyncio.Lock()
        weakref.finalize(self, self.lock.give_up).atexit = False

    @property
    def _is_closed(self) -> bool:
        return self._closing.is_set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        if messages := await self.take(1):
            return messages[0]
        raise StopAsyncIteration

    async def close(self) -> None:
        """Lets the next consumer take over at once."""
        self._closing.set()
        await self.lock.release()

    aclose = close

    async def take(self, most: int) -> list[Message]:
        """Waits for at least one, unless it is closed. It can be cancelled without loss."""
        async with self._taking:
            while not self._is_closed:
                with suppress(ConditionFailed):  # the lock or a delivery has gone; it looks again
                    if messages := await self._advance(most):
                        return messages
        return []

    async def _advance(self, most: int) -> list[Message]:
        if not self.lock.is_held:
            await self.lock.release()
            await self._stand_by()
        elif self._token != self.lock.token:
            await self._take_over()
        elif self._retries:
            messages = await self._retry(retry := self._retries[0])
            self._retries.remove(retry)
            return messages
        elif self._review is not None:
            await self._review_page(*self._review)
        elif self._fresh:
            return [self._fresh.popleft() for _ in range(min(most, len(self._fresh)))]
        else:
            await self._fetch()
        return []

    async def _stand_by(self) -> None:
        async def acquire() -> None:
            await self.lock.acquire()

        await until_first_ends(acquire(), self._await_close())
        if self._is_closed:
            await self.lock.release()

    async def _await_close(self) -> None:
        await self._closing.wait()

    async def _take_over(self) -> None:
        stored = await self._store.value(self._position_key)
        self._position, self._token = GroupPosition.FromString(stored or b""), self.lock.token
        self._retries.clear()
        self._fresh.clear()
        self._review = self._position.unacknowledged, END_OF_TIME

    async def _write(self, *ops: Op) -> None:
        lease = self.lock.requirement()[0]
        try:
            await self._store.write(*ops, records.alive(lease))
        except BaseException as error:
            if not (isinstance(error, ConditionFailed) and error.record != lease):
                self.lock.give_up()  # it may still be under way, and under a new lease does no harm
            if isinstance(error, OutcomeUnknown):
                raise Unavailable(f"no message could be taken: {error}") from None
            raise

    async def _review_page(self, start: bytes, written_by: int) -> None:
        found, _ = await self._store.page(records.under(self._deliveries, start), _PAGE_MESSAGES)
        self._retries.extend(_Retry(_ticket_of(e)) for e in found if e.version <= written_by)
        self._review = (after(_ticket_of(found[-1])), written_by) if found else None

    async def _fetch(self) -> None:
        store, position = self._store, self._position
        open_ones = records.under(self._deliveries, position.unacknowledged)
        oldest, version = await store.page(open_ones, 1)
        position.unacknowledged = _ticket_of(oldest[0]) if oldest else position.taken
        if oldest and oldest[0].version < version - self._ack_timeout_ns:
            self._review = position.unacknowledged, version - self._ack_timeout_ns
            return
        unread = records.under(self._queue, after(position.taken))
        found, version = await store.page(unread, _PAGE_MESSAGES)
        if not found:
            await self._await_message(store.watch(unread, version), bool(oldest))
            return
        position.taken = _ticket_of(found[-1])
        await self._write(
            records.put(self._position_key, position.SerializeToString()),
            *(records.put(self._deliveries + _ticket_of(entry), b"0") for entry in found),
        )
        self._fresh.extend(self._message(entry, attempt=1) for entry in found)

    async def _await_message(self, watch: Watch, has_open_ones: bool) -> None:
        with suppress(HistoryExpired):
            while self.lock.is_held and not self._retries and not self._is_closed:
                if await watch.poll() or has_open_ones:
                    return

    async def _retry(self, retry: _Retry) -> list[Message]:
        store, record = self._store, self._deliveries + retry.ticket
        if (counted := await store.value(record)) is None:
            return []
        attempts, entry = (
            max(int(counted), retry.attempts),
            await store.entry(self._queue + retry.ticket),
        )
        if entry is None:
            log.warning(
                "message %s outlived `message_retention` unacknowledged", retry.ticket.hex()
            )
            await self._write(records.delete(record))
        elif self._max_attempts is not None and attempts >= self._max_attempts:
            burial = self._dead_letter(entry.value or b"", retry)
            await self._write(records.alive(record), records.delete(record), burial)
            log.warning(
                "message %s is dead-lettered after %d attempts", retry.ticket.hex(), attempts
            )
        else:
            await asyncio.sleep(
                min(0.05 * 2 ** min(retry.attempts, 10), 5) if retry.attempts else 0
            )
            await self._write(records.alive(record), records.put(record, b"%d" % (attempts + 1)))
            return [self._message(entry, attempts + 1)]
        return []

    def _dead_letter(self, stored: bytes, retry: _Retry) -> Op:
        letter = _letter_in(stored)
        letter.headers.update(
            original_id=retry.ticket.hex(),
            group=escape(self._group),
            reason=escape(retry.reason.encode(errors="replace"))[:_LONGEST_REASON],
        )
        encoded = letter.SerializeToString(deterministic=True)
        place = outbox.place(self._topic + DEAD_SUFFIX, outbox.Tags(self._store.session.random))
        return records.put(place, encoded if len(encoded) <= limits.VALUE_BYTES else stored)

    def _message(self, entry: Entry, attempt: int) -> Message:
        letter, ticket = _letter_in(entry.value or b""), _ticket_of(entry)
        return Message(
            id=ticket.hex(),
            key=letter.key if letter.HasField("key") else None,
            payload=letter.payload,
            headers=dict(letter.headers),
            version=queues.version_in(entry.key),
            attempt=attempt,
            _store=self._store,
            _record=self._deliveries + ticket,
            _retries=self._retries,
        )


def _letter_in(stored: bytes) -> Letter:
    try:
        return Letter.FromString(stored)
    except DecodeError:  # another client wrote it, and it must not block the group
        return Letter(payload=stored)


def _ticket_of(entry: Entry) -> bytes:
    return entry.key[-queues.TICKET_BYTES :]
