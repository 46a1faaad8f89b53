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


class Rows(Protocol):
    def get(self, table: str, key: bytes) -> bytes | None: ...


class View(Rows, Protocol):
    """The tables as of one commit."""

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


class File(Protocol):
    """A file of a fixed size. One call at a time."""

    def sync(self) -> None:
        """Make durable what an earlier process wrote, if the file exists. It blocks."""

    def read(self) -> bytes:
        """All of it, or nothing if it is missing."""

    async def create(self, size: int) -> None:
        """Replace it with zeros, durably."""

    async def write(self, offset: int, data: bytes) -> None:
        """Write and sync. If that does not finish, any of the sectors may have been written."""


class Disk(Protocol):
    @property
    def name(self) -> str:
        """For messages."""

    def open(self, name: str, tables: Sequence[str]) -> Database: ...

    def open_file(self, name: str) -> File:
        """It need not exist, and is not made."""

    def is_full(self) -> bool:
        """True while there is only room for housekeeping. Looks at the disk on each call."""

    def close(self) -> None: ...
