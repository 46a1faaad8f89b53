"""One consumer of a group: it waits for the group's lock, and then hands out the messages.

A message whose delivery record remains is delivered again: by the next consumer, or by this one
after a `nack` or a timeout.
"""

import asyncio
import logging
import weakref
from collections import deque
from contextlib import suppress
from typing import Self

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.records import Records
from kvstore.client.values import Entry
from kvstore.errors import (
    ConditionFailed,
    HistoryExpired,
    InvalidRequest,
)
from kvstore.tasks import PerLoop, until_first_ends
from kvstore.topics.consumer_group import ConsumerGroup, decode, id_of
from kvstore.topics.message import Message, Retry
from txn import queues
from txn.clock import END_OF_TIME
from txn.spans import after

log = logging.getLogger(__name__)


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
        topic, group = arguments.name(topic, "topic"), arguments.name(group, "group")
        if max_attempts is not None and (type(max_attempts) is not int or max_attempts < 1):
            raise InvalidRequest(f"max_attempts must be None or at least 1, not {max_attempts!r}")
        self._max_attempts = max_attempts
        self._ack_timeout_ns = arguments.duration_ns(
            0 if ack_timeout is None else ack_timeout, "ack_timeout"
        )
        self.consumer_group = ConsumerGroup(store, topic, group, ttl)
        self.lock = self.consumer_group.lock
        self._retries: deque[Retry] = deque()
        self._fresh: deque[Message] = deque()
        self._review: tuple[bytes, int] | None = None
        """While it seeks deliveries to retry: the next id, and the last version that is due."""
        self._token = 0
        """The lock's token when the group's position was loaded."""
        self._is_closed = False
        self._closing, self._taking = PerLoop(asyncio.Event), PerLoop(asyncio.Lock)
        weakref.finalize(self, self.lock.give_up).atexit = False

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
        self._is_closed = True
        self._closing.get().set()
        await self.lock.release()

    aclose = close

    async def take(self, most: int) -> list[Message]:
        """Waits for at least one message, or until it is closed. Cancelling it loses none."""
        async with self._taking.get():
            while not self._is_closed:
                with suppress(ConditionFailed):  # the lock or a delivery has gone; it looks again
                    if messages := await self._advance(most):
                        return messages
        return []

    def put_back(self, messages: list[Message]) -> None:
        """For messages that were taken for a caller who has stopped waiting."""
        self._fresh.extendleft(reversed(messages))

    async def _advance(self, most: int) -> list[Message]:
        if not self.lock.is_held:
            await self.lock.release()
            await self._await_lock()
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

    async def _await_lock(self) -> None:
        await until_first_ends(self.lock.acquire(), self._closing.get().wait())
        if self._is_closed:
            await self.lock.release()

    async def _take_over(self) -> None:
        self._review = await self.consumer_group.load_position(), END_OF_TIME
        self._token = self.lock.token
        self._retries.clear()
        self._fresh.clear()

    async def _review_page(self, start: bytes, written_by: int) -> None:
        found = await self.consumer_group.deliveries(start)
        self._retries.extend(Retry(id_of(e)) for e in found if e.version <= written_by)
        self._review = (after(id_of(found[-1])), written_by) if found else None

    async def _fetch(self) -> None:
        oldest, version = await self.consumer_group.oldest_delivery()
        if oldest and oldest.version < version - self._ack_timeout_ns:
            self._review = id_of(oldest), version - self._ack_timeout_ns
            return
        found, version = await self.consumer_group.take_page()
        self._fresh.extend(self._message(entry, attempt=1) for entry in found)
        if not found:
            await self._await_message(version, has_deliveries=bool(oldest))

    async def _await_message(self, version: int, has_deliveries: bool) -> None:
        watch = self._store.watch(self.consumer_group.unread, version)
        with suppress(HistoryExpired):
            while self.lock.is_held and not self._retries and not self._is_closed:
                if await watch.poll() or has_deliveries:
                    return

    async def _retry(self, retry: Retry) -> list[Message]:
        group, id = self.consumer_group, retry.id
        if (counted := await group.attempts(id)) is None:
            return []
        attempts = max(counted, retry.attempts)
        if (entry := await group.entry(id)) is None:
            log.warning("message %s outlived `message_retention` unacknowledged", id.hex())
            await group.drop(id)
        elif self._max_attempts is not None and attempts >= self._max_attempts:
            await group.dead_letter_stored(id, entry.value or b"", retry.reason)
            log.warning("message %s is dead-lettered after %d attempts", id.hex(), attempts)
        else:
            pause = min(0.05 * 2 ** min(retry.attempts, 10), 5) if retry.attempts else 0
            await asyncio.sleep(pause)
            await group.set_attempts(id, attempts + 1)
            return [self._message(entry, attempts + 1)]
        return []

    def _message(self, entry: Entry, attempt: int) -> Message:
        stored, id = decode(entry.value or b""), id_of(entry)
        return Message(
            id=id.hex(),
            key=stored.key if stored.HasField("key") else None,
            payload=stored.payload,
            headers=dict(stored.headers),
            version=queues.version_in(entry.key),
            attempt=attempt,
            _store=self._store,
            _record=self.consumer_group.delivery_key(id),
            _retries=self._retries,
        )
