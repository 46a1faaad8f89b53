"""The lock table of a range.

A prepared transaction locks what it writes against everyone, and what it read against writers.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain, compress
from operator import not_
from typing import Generic, TypeVar

from txn.spans import Span, merged
from txn.v1.data_pb2 import Bundle, Write


@dataclass(slots=True)
class Footprint:
    """The keys that a write touches."""

    writes: Collection[bytes] = ()
    reads: Collection[bytes] = ()
    read_spans: list[Span] = field(default_factory=list)
    write_spans: list[Span] = field(default_factory=list)

    @staticmethod
    def of(write: Write) -> "Footprint":
        if write.HasField("bundle"):
            keys, actions = write.bundle.keys[:], write.bundle.actions[:]
            if Bundle.READ not in actions:
                return Footprint(keys)
            is_read = [action == Bundle.READ for action in actions]
            return Footprint([*compress(keys, map(not_, is_read))], [*compress(keys, is_read)])
        writes, reads, write_spans = [], write.reads.keys[:], []
        for op in write.ops[:]:
            action = op.WhichOneof("action")
            if action == "delete_range":
                write_spans.append(Span(op.key, op.delete_range.end))
            elif action in ("get", "check"):
                reads.append(op.key)
            else:
                writes.append(op.key)
        return Footprint(writes, reads, [*map(Span.of, write.reads.spans[:])], write_spans)

    def hull(self) -> Span:
        """The smallest span that covers it all."""
        keys = [*self.writes, *self.reads]
        spans = self.read_spans + self.write_spans
        if keys:
            spans.append(Span(min(keys), max(keys) + b"\0"))
        return Span(min(span.start for span in spans), max(span.end for span in spans))


@dataclass(eq=False, slots=True)
class Holder:
    id: bytes
    age: int
    footprint: Footprint
    span: Span
    """Covers the footprint."""


H = TypeVar("H", bound=Holder)


class LockTable(Generic[H]):
    def __init__(self) -> None:
        self.holders: dict[bytes, list[H]] = {}
        """By id. A transaction has several if ranges in which it had prepared have merged."""
        self._writers: dict[bytes, list[H]] = {}
        self._readers: dict[bytes, list[H]] = {}
        self._with_spans: list[H] = []

    def __iter__(self) -> Iterator[H]:
        return (holder for holders in self.holders.values() for holder in holders)

    def acquire(self, holder: H) -> None:
        footprint = holder.footprint
        self.holders.setdefault(holder.id, []).append(holder)
        for index, keys in (self._writers, footprint.writes), (self._readers, footprint.reads):
            for key in keys:
                index.setdefault(key, []).append(holder)
        if footprint.read_spans or footprint.write_spans:
            self._with_spans.append(holder)

    def release(self, id: bytes) -> list[H]:
        holders = self.holders.pop(id, [])
        for holder in holders:
            footprint = holder.footprint
            for index, keys in (self._writers, footprint.writes), (self._readers, footprint.reads):
                for key in keys:
                    index[key].remove(holder)
                    if not index[key]:
                        del index[key]
            if footprint.read_spans or footprint.write_spans:
                self._with_spans.remove(holder)
        return holders

    def holder_at(self, id: bytes, key: bytes) -> H | None:
        for holder in self.holders.get(id, ()):
            if holder.span.holds(key):
                return holder
        return None

    def is_held(self, key: bytes) -> bool:
        if key in self._writers or key in self._readers:
            return True
        return bool(self._with_spans) and any(self.conflicts(Footprint(writes=(key,))))

    def writers_of(self, key: bytes) -> Collection[H]:
        return self._writers.get(key, ())

    def writers_in(self, span: Span) -> Iterator[H]:
        for holder in self:
            if holder.span.overlaps(span) and any(map(span.holds, holder.footprint.writes)):
                yield holder

    def conflicts(self, wanted: Footprint) -> Iterator[H]:
        """Those who hold something that `wanted` cannot share, perhaps more than once each."""
        for key in wanted.writes:
            yield from self._writers.get(key, ())
            yield from self._readers.get(key, ())
        for key in wanted.reads:
            yield from self._writers.get(key, ())
        # Spans are rare, so they are simply compared with everyone.
        for holder in self if wanted.read_spans or wanted.write_spans else self._with_spans:
            if _spans_meet(wanted, holder.footprint) or _spans_meet(holder.footprint, wanted):
                yield holder


def _spans_meet(one: Footprint, other: Footprint) -> bool:
    """Whether a span of `one` touches something of `other`, and either of the two writes there."""
    return _touch(one.read_spans + one.write_spans, other.writes, other.write_spans) or _touch(
        one.write_spans, other.reads, other.read_spans
    )


def _touch(spans: list[Span], keys: Collection[bytes], others: list[Span]) -> bool:
    if not spans:
        return False
    spans = merged(spans)
    ends = [span.end for span in spans]

    def touches(other: Span) -> bool:
        nearest = bisect_right(ends, other.start)
        return nearest < len(spans) and spans[nearest].overlaps(other)

    return any(map(touches, chain(map(Span.around, keys), others)))
