"""Forwards a topic's messages to a sink, as a consumer group."""

import logging
from functools import partial
from typing import NoReturn

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.asynchronous import Client
from kvstore.relays.delivery import Oversize, deliver, keep_running, oversize_error
from kvstore.relays.sinks import Event, Sink
from kvstore.text import quote
from kvstore.topics.consumer_group import DEAD_SUFFIX
from kvstore.topics.message import Message
from kvstore.topics.subscription import Subscription

_BATCH_MESSAGES = 200

log = logging.getLogger(__name__)


async def relay(
    db: Client, topic: Data, group: Data, sink: Sink, *, oversize: Oversize = "stop"
) -> NoReturn:
    name = arguments.name(topic, "topic")

    async def on_oversize(
        subscription: Subscription, messages: list[Message], index: int, reason: str
    ) -> None:
        if index:
            await subscription.consumer_group.ack_all(messages[:index])
        if oversize == "stop":
            raise oversize_error(reason)
        await subscription.consumer_group.dead_letter(messages[index], reason)
        log.warning("%s; it is dead-lettered to topic %s", reason, quote(name + DEAD_SUFFIX))

    async def work() -> None:
        async with db.subscribe(topic, group, max_attempts=None) as subscription:
            while messages := await subscription.take(_BATCH_MESSAGES):
                events = [_event(name, message) for message in messages]
                handler = partial(on_oversize, subscription, messages)
                await deliver(sink, events, subscription.lock, handler)
                await subscription.consumer_group.ack_all(messages)

    await keep_running(work, sink)


def _event(topic: bytes, message: Message) -> Event:
    document = {
        "id": message.id,
        "topic": topic,
        "key": message.key,
        "payload": message.payload,
        "headers": message.headers,
        "version": str(message.version),
    }
    return Event(message.id, message.key, document, message.payload, message.headers)
