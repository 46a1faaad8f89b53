"""The state of all of a node's replicas.

Writes gather in memory. A checkpoint freezes them, writes them in sorted bulk and in one
transaction, and frees them. Reads look through the layers in this order:

    fresh  ->  frozen (while a checkpoint runs)  ->  disk

A replica's applied index is a row like any other, so it is never ahead of or behind its data.
"""

from collections.abc import Callable, Iterator
from itertools import islice

from sortedcontainers import SortedList

from kvstore.storage import checksum
from kvstore.storage.checksum import unseal
from kvstore.storage.disk import Changes, Database, View, no_pause
from kvstore.v1.stored_pb2 import ReplicaState
from txn.store.tables import Tables

TABLES = ("meta", "replicas", "latest", "history", "blobs", "memory", "expiries", "staged")
"""The table "memory" holds the outcomes. It keeps the name that it has on disk."""
_ROW_OVERHEAD_BYTES = 150
_SLICE_ROWS = 250
_LONGEST_PAUSE_SECONDS = 0.01
_SLICE_BYTES = 1 << 20

_Row = tuple[bytes, bytes]


class _Layer:
    def __init__(self) -> None:
        self.rows: dict[bytes, bytes | None] = {}  # None is a deletion
        self._sorted: SortedList[bytes] = SortedList()

    def over(self, below: Iterator[_Row], start: bytes, end: bytes, back: bool) -> Iterator[_Row]:
        """The rows of a scan of what lies below, with this layer's changes."""
        # Keys are put in order only when a scan asks, so that writes do not pay for it.
        self._sorted.update(islice(reversed(self.rows), len(self.rows) - len(self._sorted)))
        keys = self._sorted.irange(start, end, (True, False), back)
        own = next(keys, None)
        for row in below if own is not None else ():
            while own is not None and (own >= row[0] if back else own <= row[0]):
                if (value := self.rows[own]) is not None:
                    yield own, value
                own = next(keys, None)
            if row[0] not in self.rows:
                yield row
            if own is None:
                break
        while own is not None:
            if (value := self.rows[own]) is not None:
                yield own, value
            own = next(keys, None)
        yield from below


class BufferedTable:
    def __init__(self, name: str, view: Callable[[], View]) -> None:
        self._name = name
        self._view = view
        self._fresh, self._frozen = _Layer(), _Layer()
        self.fresh_bytes = self.frozen_bytes = 0

    def get(self, key: bytes) -> bytes | None:
        if key in self._fresh.rows:
            return self._fresh.rows[key]
        if key in self._frozen.rows:
            return self._frozen.rows[key]
        row = self._view().get(self._name, key)
        return None if row is None else unseal(self._name, key, row)

    def put(self, key: bytes, value: bytes) -> None:
        self._fresh.rows[key] = value
        self.fresh_bytes += len(key) + len(value) + _ROW_OVERHEAD_BYTES

    def delete(self, key: bytes) -> None:
        self._fresh.rows[key] = None
        self.fresh_bytes += len(key) + _ROW_OVERHEAD_BYTES

    def scan(self, start: bytes, end: bytes, reverse: bool = False) -> Iterator[_Row]:
        rows = checksum.scan(self._view(), self._name, start, end, reverse)
        for layer in self._frozen, self._fresh:
            if layer.rows:
                rows = layer.over(rows, start, end, reverse)
        return rows

    def freeze(self) -> None:
        if self._frozen.rows:  # a checkpoint has failed
            self._frozen.rows.update(self._fresh.rows)
        else:
            self._frozen = self._fresh
        self._fresh = _Layer()
        self.fresh_bytes, self.frozen_bytes = 0, self.frozen_bytes + self.fresh_bytes

    @property
    def frozen_rows(self) -> int:
        return len(self._frozen.rows)

    def frozen_slices(self) -> Iterator[list[Changes]]:
        rows, keys, done = self._frozen.rows, sorted(self._frozen.rows), 0
        while some := keys[done : done + _SLICE_ROWS]:
            values = [*map(rows.__getitem__, some)]
            while len(some) > 1 and sum(map(len, filter(None, values))) > _SLICE_BYTES:
                some, values = some[: len(some) // 2], values[: len(some) // 2]
            pairs = [*zip(some, values, strict=True)]
            deletes = [key for key, value in pairs if value is None] if None in values else []
            yield [Changes(self._name, checksum.seal_all(pairs), deletes)]
            done += len(some)

    def drop_frozen(self) -> None:
        self._frozen = _Layer()
        self.frozen_bytes = 0


class StateStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._tables = {name: BufferedTable(name, database.current) for name in TABLES}
        self.tables = range_tables(self.__getitem__)

    def __getitem__(self, name: str) -> BufferedTable:
        return self._tables[name]

    def put_replica(self, state: ReplicaState) -> None:
        self["replicas"].put(state.range.id.to_bytes(8), state.SerializeToString())

    def replicas(self) -> list[ReplicaState]:
        return [ReplicaState.FromString(row) for _, row in self["replicas"].scan(b"", b"\xff")]

    @property
    def buffered_bytes(self) -> int:
        return sum(table.fresh_bytes + table.frozen_bytes for table in self._tables.values())

    async def checkpoint(self, seconds: Callable[[], float] = no_pause) -> None:
        """Make durable all that has been written so far. One checkpoint at a time.

        It pauses between slices, for about `seconds()` in all, so that requests are not held up
        all at once. It calls `seconds` again for each slice.
        """
        tables = self._tables.values()
        for table in tables:
            table.freeze()
        count = 1 + sum(table.frozen_rows for table in tables) // _SLICE_ROWS
        slices = (part for table in tables for part in table.frozen_slices())
        await self.database.commit(slices, lambda: min(seconds() / count, _LONGEST_PAUSE_SECONDS))
        for table in tables:
            table.drop_frozen()


def range_tables(table: Callable[[str], BufferedTable]) -> Tables:
    return Tables(
        table("latest"), table("history"), table("blobs"), table("memory"), table("expiries")
    )
