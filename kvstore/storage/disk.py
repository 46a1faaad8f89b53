"""The interface between a node and its disk. The simulator has a fake one."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol


class DiskFull(Exception):
    """The commit did not happen, and can be tried again."""


class Changes(NamedTuple):
    table: str
    puts: Sequence[tuple[bytes, bytes]] = ()
    deletes: Sequence[bytes] = ()
    """Done before the puts."""


class View(Protocol):
    """The tables as of one commit."""

    def get(self, table: str, key: bytes) -> bytes | None: ...

    def scan(
        self, table: str, start: bytes, end: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]: ...

    def close(self) -> None: ...


def no_pause() -> float:
    return 0


class Database(Protocol):
    def current(self) -> View:
        """The last commit. Do not close it, or keep it across an await."""

    def pin(self) -> View:
        """The last commit, until it is closed. Meanwhile, space is not reused."""

    async def commit(
        self, slices: Iterable[Sequence[Changes]], pause: Callable[[], float] = no_pause
    ) -> None:
        """Write and sync all or nothing. One commit at a time.

        Other tasks run between slices, for `pause()` seconds.
        """


class Disk(Protocol):
    @property
    def name(self) -> str:
        """For messages."""

    def open(self, name: str, tables: Sequence[str]) -> Database: ...

    def is_full(self) -> bool:
        """True while there is only room for housekeeping. Looks at the disk on each call."""

    def close(self) -> None: ...
