"""What a sink is given, and what it must do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from kvstore.text import quote, to_utf8_json


class Event(NamedTuple):
    id: str
    """The same each time that it is sent."""
    key: bytes | None
    document: Mapping[str, object]
    payload: bytes | None = None
    """What a broker gets instead of the document."""
    headers: Mapping[str, str] = {}
    record_key: bytes | None = None
    """What Kafka gets instead of the key."""
    has_tombstone: bool = False
    """In Kafka a record with no value follows it, so that compaction forgets the key."""

    def json(self) -> bytes:
        return to_utf8_json(self.document)

    def body(self) -> bytes:
        return self.json() if self.payload is None else self.payload

    def describe(self) -> str:
        return f"event {self.id}" + ("" if self.key is None else f" with key {quote(self.key)}")


class TooLarge(Exception):
    """The sink will never take the first of the events, unless its limit is raised."""

    def __init__(self, size: int, limit: str) -> None:
        super().__init__(size, limit)
        self.size = size
        """In bytes, as the sink counts them."""
        self.limit = limit
        """Completes "it is too large: ..."."""


class RetryAfter(Exception):
    """The sink has asked to be left alone for a while."""

    def __init__(self, reason: str, seconds: float) -> None:
        super().__init__(reason)
        self.seconds = seconds


class Sink(Protocol):
    name: str
    """For the log. It holds no secret."""

    async def send(self, events: Sequence[Event]) -> int:
        """Deliver the first of them, or more, and return how many are safe.

        An event must not arrive before an earlier one with the same key has. Any error but
        `TooLarge` is retried.
        """

    async def close(self) -> None:
        """The next `send` connects again."""
