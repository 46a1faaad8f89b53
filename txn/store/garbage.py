"""Drops what lies below the ranges' horizons: replaced versions, deletions and old outcomes.

Both tables are in time order, so a sweep moves forward from where it last stopped. Horizons are
part of a range's replicated state, and no command looks below them. So replicas can collect at
different times and still agree.
"""

from collections.abc import Callable
from itertools import islice

from txn.spans import after
from txn.store.mvcc import Versions
from txn.store.outcomes import IDENTITY_BYTES
from txn.store.tables import Table, Tables

_PAGE_ROWS = 250

Horizon = Callable[[bytes], int]
"""Gives the horizon of the range that owns a key."""


class Sweep:
    def __init__(
        self, table: Table, key_offset: int, discard: Callable[[bytes, bytes], None]
    ) -> None:
        self._table = table
        self._key_offset = key_offset
        self._discard = discard
        self._position = b""

    @staticmethod
    def of_history(tables: Tables) -> "Sweep":
        return Sweep(tables.history, 8, Versions(tables).discard)

    @staticmethod
    def of_outcomes(tables: Tables) -> "Sweep":
        return Sweep(tables.outcomes, IDENTITY_BYTES, lambda key, _: tables.outcomes.delete(key))

    def advance(self, until: int, horizon_of: Horizon) -> bool:
        """Go through a page of the rows before `until`. Returns whether there may be more."""
        page = list(islice(self._table.scan(self._position, until.to_bytes(8)), _PAGE_ROWS))
        for key, row in page:
            if int.from_bytes(key[:8]) < horizon_of(key[self._key_offset :]):
                self._discard(key, row)
        if page:
            self._position = after(page[-1][0])
        return len(page) == _PAGE_ROWS

    def start_over(self) -> None:
        """To reach rows whose range was behind, and old rows that a snapshot has brought."""
        self._position = b""
