"""A Kafka topic. The event's key picks the partition, and its id is the header `id`."""

import asyncio
import re
from collections.abc import Sequence
from urllib.parse import SplitResult

from aiokafka import AIOKafkaProducer

from kvstore.relays.sinks.sink import Event
from kvstore.text import parse_address

_TIMEOUT_SECONDS = 10
_MAX_REQUEST_BYTES = 32 << 20


class Kafka:
    def __init__(self, url: SplitResult) -> None:
        self._topic = url.path.removeprefix("/")
        if "@" in url.netloc or url.query:
            raise ValueError("it takes no user and no options")
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", self._topic):
            raise ValueError("it must end in a topic, as in kafka://HOST:PORT/TOPIC")
        self._brokers = [parse_address(broker) for broker in url.netloc.split(",")]
        self.name = f"Kafka topic {self._topic} at {url.netloc}"
        self._producer: AIOKafkaProducer | None = None

    async def send(self, events: Sequence[Event]) -> int:
        async with asyncio.timeout(2 * _TIMEOUT_SECONDS):
            producer = self._producer or await self._connect()
            receipts, keys = [], set()
            for event in events:
                # One of each key at a time. Of two in flight, the second might arrive alone.
                if event.key is not None and event.key in keys:
                    break
                keys.add(event.key)
                headers = [
                    (name, text.encode())
                    for name, text in {**event.headers, "id": event.id}.items()
                ]
                receipts.append(
                    await producer.send(self._topic, event.body(), event.key, headers=headers)
                )
            await asyncio.gather(*receipts)
        return len(receipts)

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            await producer.stop()

    async def _connect(self) -> AIOKafkaProducer:
        self._producer = AIOKafkaProducer(
            bootstrap_servers=self._brokers,
            acks="all",
            max_request_size=_MAX_REQUEST_BYTES,
            request_timeout_ms=_TIMEOUT_SECONDS * 1000,
        )
        await self._producer.start()
        return self._producer


from_url = Kafka
