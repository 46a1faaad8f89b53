"""A Kafka topic. The event's key picks the partition, and its id is the header `kvstore-id`."""

import asyncio
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import SplitResult

from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaConnectionError, MessageSizeTooLargeError, RecordListTooLargeError
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from kvstore.relays.sinks.kafka_security import client_arguments
from kvstore.relays.sinks.login import Login, address_of
from kvstore.relays.sinks.sink import Event, TooLarge
from kvstore.text import parse_address

_TIMEOUT_SECONDS = 10
_MAX_REQUEST_BYTES = 32 << 20
_BATCH_BYTES = 16 << 10
_LIMIT = "max.message.bytes"


class _Record(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]

    @staticmethod
    def of(event: Event) -> "_Record":
        # Debezium's outbox router has the id in `id`, so it is there unless that name is taken.
        headers = [*{"id": event.id, **event.headers}.items(), ("kvstore-id", event.id)]
        encoded = [(name, text.encode()) for name, text in headers]
        return _Record(event.record_key or event.key, event.body(), encoded)

    @staticmethod
    def tombstone_after(event: Event) -> "_Record":
        # It has an id of its own, or a consumer that drops repeats would drop it.
        return _Record.of(event._replace(id=f"{event.id}-tombstone"))._replace(value=None)

    @property
    def size(self) -> int:
        return int(DefaultRecordBatchBuilder.estimate_size_in_bytes(*self))


class Kafka:
    def __init__(self, url: SplitResult, login: Login) -> None:
        self._topic = url.path.removeprefix("/")
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", self._topic):
            raise ValueError("it must end in a topic, as in kafka://HOST:PORT/TOPIC")
        self._arguments = {
            "bootstrap_servers": [parse_address(broker) for broker in address_of(url).split(",")],
            "request_timeout_ms": _TIMEOUT_SECONDS * 1000,
            **client_arguments(url.query, login),
        }
        self.name = f"Kafka topic {self._topic} at {address_of(url)}"
        self._producer: AIOKafkaProducer | None = None

    async def send(self, events: Sequence[Event]) -> int:
        records = _first_records(events)
        if not (count := await self._produce(records)):
            raise TooLarge(records[0].size, await self._limit())
        tombstones = [_Record.tombstone_after(e) for e in events[:count] if e.has_tombstone]
        if await self._produce(tombstones) < len(tombstones):
            raise OSError(f"a tombstone exceeds the topic's {_LIMIT}")
        return count

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            await producer.stop()

    async def _produce(self, records: list[_Record]) -> int:
        """Returns how many come before the first that is too large."""
        for number, is_taken in enumerate(await self._offer(records)):
            # A broker refuses a whole batch, so only a record that went alone is known to be large.
            if not is_taken and (
                len(records) == 1 or not all(await self._offer([records[number]]))
            ):
                return number
        return len(records)

    async def _offer(self, records: list[_Record]) -> list[bool]:
        """For each record, whether the broker took it. False means that its batch was too large."""
        async with asyncio.timeout(2 * _TIMEOUT_SECONDS):
            producer = self._producer or await self._connect()
            receipts = [
                await producer.send(self._topic, value, key, headers=headers)
                for key, value, headers in records
            ]
            results = await asyncio.gather(*receipts, return_exceptions=True)
        errors = [result for result in results if isinstance(result, BaseException)]
        for error in errors:
            if not isinstance(error, MessageSizeTooLargeError | RecordListTooLargeError):
                raise OSError(str(error) or type(error).__name__)
        return [not isinstance(result, BaseException) for result in results]

    async def _limit(self) -> str:
        admin = AIOKafkaAdminClient(**self._arguments)
        topic = ConfigResource(ConfigResourceType.TOPIC, self._topic, {_LIMIT: None})
        try:
            with suppress(Exception):  # a user may be allowed to write, but not to read settings
                async with asyncio.timeout(_TIMEOUT_SECONDS):
                    await admin.start()
                    (answer,) = await admin.describe_configs([topic])
                settings = {name: value for name, value, *_ in answer.resources[0][-1]}
                return f"the topic's {_LIMIT} is {int(settings[_LIMIT])} bytes"
            return f"it exceeds the topic's {_LIMIT}, which could not be read"
        finally:
            await admin.close()

    async def _connect(self) -> AIOKafkaProducer:
        self._producer = AIOKafkaProducer(
            acks="all",
            max_batch_size=_BATCH_BYTES,
            max_request_size=_MAX_REQUEST_BYTES,
            **self._arguments,
        )
        causes, logger = _Causes(), logging.getLogger("aiokafka")
        logger.addHandler(causes)
        try:
            await self._producer.start()
        except KafkaConnectionError as error:
            raise OSError(self._explain(causes.last or error)) from None
        finally:
            logger.removeHandler(causes)
        return self._producer

    def _explain(self, error: Exception) -> str:
        reason = str(error) or type(error).__name__
        if not isinstance(error, KafkaConnectionError | ConnectionResetError):
            return reason
        protocol = self._arguments["security_protocol"]
        return f"{reason} (does it take security.protocol={protocol}, and this client?)"


class _Causes(logging.Handler):
    """aiokafka only logs why it cannot connect, be it a wrong password or a bad certificate."""

    last: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, Exception):
                self.last = argument


def _first_records(events: Sequence[Event]) -> list[_Record]:
    """The records of as many leading events as can be in flight together."""
    records: list[_Record] = []
    keys = set()
    for event in events:
        # One of each key at a time. Of two in flight, the second might arrive alone.
        if event.key is not None and event.key in keys:
            break
        keys.add(event.key)
        records.append(record := _Record.of(event))
        if record.size > _BATCH_BYTES:  # if it is refused, those behind it have not yet been sent
            return records[:-1] or records
    return records


from_url = Kafka
