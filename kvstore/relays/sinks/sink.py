"""What a sink is given, and what it must do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from kvstore.text import to_json


class Event(NamedTuple):
    id: str
    """The same each time that it is sent."""
    key: bytes | None
    document: Mapping[str, object]
    payload: bytes | None = None
    """What a broker gets instead of the document."""
    headers: Mapping[str, str] = {}

    def json(self) -> bytes:
        return to_json(self.document).encode()

    def body(self) -> bytes:
        return self.json() if self.payload is None else self.payload


class Sink(Protocol):
    name: str
    """For the log. It holds no secret."""

    async def send(self, events: Sequence[Event]) -> int:
        """Deliver the first of them, or more, and return how many are safe. Any error is retried.

        An event must not arrive before an earlier one with the same key has.
        """

    async def close(self) -> None:
        """The next `send` connects again."""
