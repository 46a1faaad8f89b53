"""The storage that a range needs from its host. All of a node's ranges share the same tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol


class Table(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def put(self, key: bytes, value: bytes) -> None: ...

    def delete(self, key: bytes) -> None: ...

    def scan(
        self, start: bytes, end: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """The rows in [start, end). Valid until the table is written to or the caller awaits."""


@dataclass(frozen=True)
class Tables:
    latest: Table
    history: Table
    blobs: Table
    outcomes: Table
    expiries: Table
