"""Half-open intervals of keys."""

from collections.abc import Iterable
from typing import NamedTuple

from txn.v1 import data_pb2


class Span(NamedTuple):
    start: bytes
    end: bytes

    @staticmethod
    def of(message: data_pb2.Span) -> "Span":
        return Span(message.start, message.end)

    @staticmethod
    def around(key: bytes) -> "Span":
        return Span(key, after(key))

    def message(self) -> data_pb2.Span:
        return data_pb2.Span(start=self.start, end=self.end)

    @property
    def is_empty(self) -> bool:
        return self.start >= self.end

    def holds(self, key: bytes) -> bool:
        return self.start <= key < self.end

    def covers(self, other: "Span") -> bool:
        return self.start <= other.start and other.end <= self.end

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.end and other.start < self.end

    def clip(self, other: "Span") -> "Span":
        return Span(max(self.start, other.start), min(self.end, other.end))


def after(key: bytes) -> bytes:
    """The very next key."""
    return key + b"\0"


def merged(spans: Iterable[Span]) -> list[Span]:
    """The same keys, as spans that are in order, apart and not empty."""
    result: list[Span] = []
    for span in sorted(span for span in spans if not span.is_empty):
        if result and span.start <= result[-1].end:
            result[-1] = Span(result[-1].start, max(result[-1].end, span.end))
        else:
            result.append(span)
    return result
