"""A page of a scan travels in columns, which cost a fraction of a message for each entry."""

from collections.abc import Iterator

from kvstore.v1.kv_pb2 import ScanResponse

Row = tuple[bytes, bytes, int, int]
"""A key, its value, its version, and its expiry or zero."""


def rows_of(page: ScanResponse) -> Iterator[Row]:
    c = page.columns
    return zip(c.keys[:], c.values[:], c.versions[:], c.expiries[:], strict=True)


def size_of(page: ScanResponse) -> int:
    return len(page.columns.keys)
