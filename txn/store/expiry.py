"""Which of a range's keys are due to expire.

A key expires by being deleted, in the log, ahead of the first entry that is stamped at or after its
time. So readers, validation and change feeds need no notion of expiry. They only must not get ahead
of that entry: if a key is due by T, a read at T first has the leader append an entry.

The deletion's version is the key's expiry time, unless a prepared transaction held the key then.
"""

from collections.abc import Iterator

from txn.clock import END_OF_TIME
from txn.spans import Span
from txn.store.tables import Table


class Expiries:
    def __init__(self, table: Table, span: Span, last: int) -> None:
        self._table = table
        self._span = span
        self.last = last
        """No key expires later."""
        self._earliest = 0 if last else END_OF_TIME
        """None expires sooner. It saves scanning other ranges' rows in the shared table."""

    def add(self, expires_at: int) -> None:
        self.last = max(self.last, expires_at)
        self._earliest = min(self._earliest, expires_at)

    def first_due(self, by: int) -> int | None:
        """The time of the first key that is due by then."""
        if by < self._earliest:
            return None
        rows = self._table.scan(self._earliest.to_bytes(8), (self.last + 1).to_bytes(8))
        for moment, _ in rows:
            self._earliest = int.from_bytes(moment[:8])
            if self._earliest > by:
                return None
            if self._span.holds(moment[8:]):
                return self._earliest
        self._earliest = END_OF_TIME
        return None

    def due(self, by: int) -> Iterator[tuple[int, bytes]]:
        """Each with its time, in that order."""
        if (first := self.first_due(by)) is not None:
            for moment, _ in self._table.scan(first.to_bytes(8), (by + 1).to_bytes(8)):
                if self._span.holds(moment[8:]):
                    yield int.from_bytes(moment[:8]), moment[8:]
