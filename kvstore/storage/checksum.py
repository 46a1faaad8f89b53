"""Each stored row ends in a CRC-32 of its key and value. LMDB itself checks nothing."""

from collections.abc import Iterable, Iterator
from zlib import crc32

from kvstore.errors import NodeError
from kvstore.storage.disk import Rows, View


class Corrupt(NodeError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"the data directory is damaged: {what}. Nothing wrong was served.\n"
            "Check the disk, and replace this node; do not start it from this directory again."
        )


def seal(key: bytes, value: bytes) -> tuple[bytes, bytes]:
    return key, value + crc32(value, crc32(key)).to_bytes(4)


def seal_all(rows: Iterable[tuple[bytes, bytes | None]]) -> list[tuple[bytes, bytes]]:
    """Seals the rows that have a value. `seal` is inlined, to spare a call for each."""
    return [(k, v + crc32(v, crc32(k)).to_bytes(4)) for k, v in rows if v is not None]


def unseal(table: str, key: bytes, row: bytes) -> bytes:
    value = row[:-4]
    if crc32(value, crc32(key)).to_bytes(4) != row[-4:]:
        raise Corrupt(f"row {key[:40].hex()} of table '{table}' fails its checksum")
    return value


def get(rows: Rows, table: str, key: bytes) -> bytes | None:
    row = rows.get(table, key)
    return None if row is None else unseal(table, key, row)


def scan(
    view: View, table: str, start: bytes = b"", end: bytes = b"\xff", reverse: bool = False
) -> Iterator[tuple[bytes, bytes]]:
    for key, row in view.scan(table, start, end, reverse):
        value = row[:-4]
        is_sound = crc32(value, crc32(key)).to_bytes(4) == row[-4:]  # spares a call for each row
        yield key, value if is_sound else unseal(table, key, row)
