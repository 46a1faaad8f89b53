"""A layer's file: compressed blocks of rows, each after four bytes of length."""

import hashlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kvstore.v1.backup_pb2 import Block

_BLOCK_ROWS = 4096
_BLOCK_BYTES = 1 << 20


class Row(NamedTuple):
    key: bytes
    """With the byte of its key space."""
    value: bytes
    version: int
    expires_at: int = 0
    is_deletion: bool = False


class LayerWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._pending: list[Row] = []
        self._pending_bytes = 0
        self.rows = self.size = 0
        self.digest = hashlib.sha256()

    def add(self, row: Row) -> None:
        self._pending.append(row)
        self._pending_bytes += len(row.key) + len(row.value)
        if len(self._pending) >= _BLOCK_ROWS or self._pending_bytes >= _BLOCK_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        keys, values, versions, expiries, deletions = zip(*self._pending, strict=True)
        block = Block(
            keys=keys, values=values, versions=versions, expiries=expiries, deletions=deletions
        )
        packed = zlib.compress(block.SerializeToString(), 1)
        self._file.write(frame := len(packed).to_bytes(4) + packed)
        self.digest.update(frame)
        self.rows, self.size = self.rows + len(keys), self.size + len(frame)
        self._pending, self._pending_bytes = [], 0


def read_rows(path: Path) -> Iterator[Row]:
    """The file's checksum must have been verified."""
    with path.open("rb") as file:
        while length := int.from_bytes(file.read(4)):
            block = Block.FromString(zlib.decompress(file.read(length)))
            columns = block.keys, block.values, block.versions, block.expiries, block.deletions
            yield from map(Row._make, zip(*[column[:] for column in columns], strict=True))
