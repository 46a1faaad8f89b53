"""Forwards a topic's messages to a sink, as a consumer group. None is ever dead-lettered."""

from typing import NoReturn

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.asynchronous import Client
from kvstore.client.subscribing import Message, ack_all
from kvstore.relays.delivery import deliver, keep_running
from kvstore.relays.sinks import Event, Sink

_BATCH_MESSAGES = 200


async def relay(db: Client, topic: Data, group: Data, sink: Sink) -> NoReturn:
    name = arguments.name(topic, "topic")

    async def work() -> None:
        async with db.subscribe(topic, group, max_attempts=None) as subscription:
            while messages := await subscription.take(_BATCH_MESSAGES):
                await deliver(sink, [_event(name, m) for m in messages], subscription.lock)
                await ack_all(messages)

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
