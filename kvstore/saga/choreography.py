"""A saga with no coordinator: handlers that react to each other's events.

A handler consumes its event, writes, and publishes in one transaction, so each reaction happens
exactly once. Every event carries the correlation id of its flow, and is noted under that id too.
"""

import asyncio
import inspect
import json
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from kvstore.client import records
from kvstore.client.asynchronous import Client
from kvstore.client.transactions.outbox import Tags
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import TRANSIENT, ConditionFailed, Error, InvalidRequest
from kvstore.protocol.keyspace import QUEUES
from kvstore.saga.record import add_writes, as_json, text
from kvstore.tasks import until_first_ends
from kvstore.topics.message import Message
from txn import queues
from txn.v1.data_pb2 import Op

_HEADER = "correlation_id"
_LONGEST_DETAIL = 300

log = logging.getLogger(__name__)


class Event(NamedTuple):
    """One line of a flow."""

    version: int
    what: str
    """One of published, handled and failed."""
    topic: str
    handler: str
    """Empty for the event that began the flow."""
    detail: str


@dataclass(frozen=True)
class Reaction:
    correlation_id: str
    payload: Any
    attempt: int
    tx: Transaction
    _handler: str

    def publish(self, topic: str, payload: Any = None) -> None:
        _publish(self.tx, self.correlation_id, topic, payload, self._handler)


Handler = Callable[[Reaction], Awaitable[object]]


class Choreography:
    def __init__(self, name: str) -> None:
        self.name = text(name, "choreography's name")
        self._handlers: dict[tuple[str, str], tuple[Handler, int | None]] = {}

    def on(self, topic: str, *, attempts: int | None = 5) -> Callable[[Handler], Handler]:
        """A decorator. The handler's name names its consumer group, so do not change it."""

        def define(handler: Handler) -> Handler:
            key = text(topic, "topic"), f"{self.name}.{handler.__name__}"
            if not inspect.iscoroutinefunction(handler) or key in self._handlers:
                raise InvalidRequest("a handler must be an `async def`, with a name of its own")
            self._handlers[key] = handler, attempts
            return handler

        return define

    def begin(self, tx: Transaction, correlation_id: str, topic: str, payload: Any = None) -> None:
        """Publishes a flow's first event, with the transaction."""
        _publish(tx, correlation_id, topic, payload, "")

    async def run(self, db: Client) -> None:
        """Until it is cancelled. Each handler runs in one process at a time."""
        if not self._handlers:
            raise InvalidRequest(f"choreography {self.name!r} has no handlers")
        await until_first_ends(*(_serve(db, *key, *rest) for key, rest in self._handlers.items()))


async def flow(db: Client, correlation_id: str) -> list[Event]:
    """All that has happened under the id, in order, as long as messages are kept."""
    entries = db.records.scan(records.under(_queue_of(correlation_id)))
    return [Event(queues.version_in(e.key), *json.loads(e.value or b"")) async for e in entries]


async def _serve(
    db: Client, topic: str, group: str, handler: Handler, attempts: int | None
) -> None:
    while True:
        try:
            async with db.subscribe(topic, group, max_attempts=attempts) as messages:
                async for message in messages:
                    await _handle(db, topic, group, handler, message)
        except TRANSIENT as error:
            log.warning("handler %s starts over: %s", group, error)
            await asyncio.sleep(0.1)


async def _handle(db: Client, topic: str, group: str, handler: Handler, message: Message) -> None:
    id = message.headers.get(_HEADER) or message.id  # a plain message begins a flow
    ack_record, _ = message.requirement()

    async def react(tx: Transaction) -> None:
        tx.ack(message)
        add_writes(tx, _entry(id, tx.attempt.tags, "handled", topic, group, ""))
        await handler(Reaction(id, json.loads(message.payload), message.attempt, tx, group))

    while True:
        try:
            return await db.transact(react)
        except TRANSIENT:  # an outage of the store uses up none of the message's attempts
            await asyncio.sleep(0.1)
        except Exception as error:
            is_acked = isinstance(error, ConditionFailed) and error.record == ack_record
            if not is_acked:
                await message.nack(reason := f"{type(error).__name__}: {error}")
                log.warning("handler %s failed on flow %r: %s", group, id, reason, exc_info=error)
                with suppress(Error):
                    tags = Tags(db.records.session.random)
                    await db.records.write(_entry(id, tags, "failed", topic, group, reason))
            return None


def _publish(tx: Transaction, id: str, topic: str, payload: Any, handler: str) -> None:
    encoded = json.dumps(as_json(payload, "an event's payload"))
    tx.publish(text(topic, "topic"), encoded, key=text(id, "correlation id"), headers={_HEADER: id})
    add_writes(tx, _entry(id, tx.attempt.tags, "published", topic, handler, encoded))


def _entry(id: str, tags: Tags, what: str, topic: str, handler: str, detail: str) -> Op:
    line = json.dumps([what, topic, handler, detail[:_LONGEST_DETAIL]])
    return records.put(_queue_of(id) + queues.PENDING + tags.next(), line.encode())


def _queue_of(id: str) -> bytes:
    return QUEUES + b"flow/" + text(id, "correlation id").encode() + b"\0"
