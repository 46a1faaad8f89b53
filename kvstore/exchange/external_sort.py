"""Sorts more rows than fit in memory. A row is a tuple that begins with a key and a value."""

import heapq
import marshal
import os
import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import IO, Any, TypeVar

_RUN_BYTES = 32 << 20
_BLOCK_BYTES = 64 << 10
_ROW_BYTES = 200
_MOST_BYTES_MERGED = 32 << 20
_KEY = itemgetter(0)

Row = tuple[Any, ...]
R = TypeVar("R", bound=Row)
_Run = list[tuple[int, int]]
"""Where each block lies in the file, and its length."""


@contextmanager
def last_by_key(rows: Iterable[Row]) -> Iterator[Iterator[Row]]:
    """Reads them all on entry. Yields the last row of each key, as plain tuples in key order."""
    with tempfile.TemporaryFile() as file:
        try:
            runs = [_spill(file, sorted(some, key=_KEY)) for some in in_batches(rows, _RUN_BYTES)]
            while len(groups := _merge_groups(runs)) > 1:
                runs = [_spill(file, _merge(file, group)) for group in groups]
        except OSError as error:
            error.filename = error.filename or f"a temporary file in {tempfile.gettempdir()}"
            raise
        yield _merge(file, runs)


def in_batches(rows: Iterable[R], limit: int) -> Generator[list[R], None, None]:
    """Lists that each take about `limit` bytes of memory."""
    some: list[R] = []
    size = 0
    for row in rows:
        some.append(row)
        if (size := size + len(row[0]) + len(row[1]) + _ROW_BYTES) >= limit:
            yield some
            some, size = [], 0
    if some:
        yield some


def _merge_groups(runs: list[_Run]) -> list[list[_Run]]:
    """Groups the runs so that a merge, which holds one block of each, fits in memory."""
    largest = max((length for run in runs for _, length in run), default=0)
    count = max(2, _MOST_BYTES_MERGED // max(largest, _BLOCK_BYTES))
    return [runs[first : first + count] for first in range(0, len(runs), count)]


def _spill(file: IO[bytes], rows: Iterable[Row]) -> _Run:
    run = []
    for block in in_batches(rows, _BLOCK_BYTES):
        run.append((file.tell(), file.write(marshal.dumps([*map(tuple, block)]))))
    file.flush()
    return run


def _merge(file: IO[bytes], runs: list[_Run]) -> Iterator[Row]:
    def read(run: _Run) -> Iterator[Row]:
        for offset, length in run:
            yield from marshal.loads(os.pread(file.fileno(), length, offset))

    last = None
    for row in heapq.merge(*map(read, runs), key=_KEY):
        if last is not None and last[0] != row[0]:
            yield last
        last = row
    if last is not None:
        yield last
