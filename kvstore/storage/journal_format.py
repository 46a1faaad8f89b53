"""The bytes of the journal.

    record   CRC-32, epoch, size of the rows, rows             it begins on a page of its own
    row      table, size of the key, size of the value, key, value
    sector   508 bytes of a record, CRC-32                     or 512 zeros

A power cut leaves each sector of a write either old or new, which LMDB relies on too. So a torn
record is made of sound sectors, and a sector that fails its own checksum is damage. That tells a
write that was never acknowledged from one that was and has decayed, even if it is the last.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from zlib import crc32

PAGE_BYTES = 4096
"""The system writes whole pages, so a record that shared one would put another at risk."""
SECTOR_BYTES = 512
_CONTENT_BYTES = SECTOR_BYTES - 4
_BLANK_SECTOR = bytes(SECTOR_BYTES)
_HEADER = struct.Struct(">IQI")
_ROW = struct.Struct(">BHI")
_DELETED = 0xFFFF_FFFF

Row = tuple[str, bytes, bytes | None]
"""A table, a key and a value. None is a deletion."""


class Record(NamedTuple):
    epoch: int
    rows: list[Row]
    end: int
    """The offset of the next one."""


class JournalFormat:
    """Each checksum begins with the directory's id and the offset, so that nothing passes for a
    record in another place: not a user's value, and not another node's journal."""

    def __init__(self, directory_id: bytes, tables: Sequence[str]) -> None:
        self._id_crc = crc32(directory_id)
        self._tables = tables

    def encode(self, epoch: int, offset: int, rows: Iterable[Row]) -> bytes:
        """The whole pages to write at `offset`."""
        parts: list[bytes] = []
        for table, key, value in rows:
            size = _DELETED if value is None else len(value)
            parts += _ROW.pack(self._tables.index(table), len(key), size), key, value or b""
        body = b"".join(parts)
        record = _HEADER.pack(0, epoch, len(body))[4:] + body
        record = self._checksum(offset, record) + record
        sectors: list[bytes] = []
        for start in range(0, len(record), _CONTENT_BYTES):
            content = record[start : start + _CONTENT_BYTES].ljust(_CONTENT_BYTES, b"\0")
            sectors += content, self._checksum(offset, content)
            offset += SECTOR_BYTES
        return b"".join(sectors) + bytes(-offset % PAGE_BYTES)

    def decode(self, file: bytes, offset: int) -> Record | None:
        """None unless a whole record begins at `offset`."""
        if offset >= len(file):
            return None
        _, epoch, size = _HEADER.unpack_from(file, offset)
        size += _HEADER.size
        end = offset + -(-size // _CONTENT_BYTES) * SECTOR_BYTES
        if not epoch or end > len(file):
            return None
        starts = range(offset, end, SECTOR_BYTES)
        record = b"".join(file[start : start + _CONTENT_BYTES] for start in starts)[:size]
        if self._checksum(offset, record[4:]) != record[:4]:
            return None
        return Record(epoch, list(self._rows(record)), end + -end % PAGE_BYTES)

    def damaged_sector(self, file: bytes) -> int | None:
        """The offset of the first."""
        for offset in range(0, len(file), SECTOR_BYTES):
            sector = file[offset : offset + SECTOR_BYTES]
            if sector != _BLANK_SECTOR and self._checksum(offset, sector[:-4]) != sector[-4:]:
                return offset
        return None

    def _checksum(self, offset: int, data: bytes) -> bytes:
        return crc32(data, crc32(offset.to_bytes(8), self._id_crc)).to_bytes(4)

    def _rows(self, record: bytes) -> Iterator[Row]:
        at = _HEADER.size
        while at < len(record):
            table, key_size, size = _ROW.unpack_from(record, at)
            key_at = at + _ROW.size
            value_at = key_at + key_size
            at = value_at if size == _DELETED else value_at + size
            value = None if size == _DELETED else record[value_at:at]
            yield self._tables[table], record[key_at:value_at], value
