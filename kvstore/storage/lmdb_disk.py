"""The real disk: LMDB environments and the journal, in a locked directory."""

import asyncio
import fcntl
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakSet

import lmdb

from kvstore.errors import NodeError
from kvstore.files import sync_folder
from kvstore.storage import address_space
from kvstore.storage.checksum import Corrupt
from kvstore.storage.disk import Changes, DiskFull, no_pause
from kvstore.storage.synced_file import SyncedFile
from kvstore.storage.writer_thread import WriterThread

_BALLAST_BYTES = 8 << 20
"""A file of this size is deleted when the disk fills, so that elections and reads can go on."""


_locks: "WeakSet[BinaryIO]" = WeakSet()


def _close_locks() -> None:
    """A forked child would otherwise keep the directory locked after its parent has closed it."""
    for lock in list(_locks):
        lock.close()


os.register_at_fork(after_in_child=_close_locks)


def lock_holder(path: Path) -> int | None:
    """The id of the process that is running a node on the directory."""
    with (
        suppress(FileNotFoundError, NotADirectoryError, ValueError),
        (path / "lock").open("rb") as lock,
    ):
        return None if _try_lock(lock) else int(lock.read())
    return None


def peek(path: Path, table: str, key: bytes) -> bytes | None:
    """A row of a database that another process may be using. None if it cannot be had."""
    with (
        suppress(lmdb.Error),
        lmdb.open(str(path), subdir=False, readonly=True, max_dbs=1) as env,
        env.begin() as txn,
    ):
        return txn.get(key, db=env.open_db(table.encode(), txn, create=False))
    return None


def _try_lock(file: BinaryIO) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


class LmdbDisk:
    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path
        self._ballast = path / "ballast"
        self._databases: list[LmdbDatabase] = []
        self._files: list[SyncedFile] = []
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / "lock").touch()
            self._lock = (path / "lock").open("r+b")
        except OSError as error:
            raise NodeError(f"cannot use {path} as a data directory: {error.strerror}") from None
        if not _try_lock(self._lock):
            time.sleep(0.1)  # `lock_holder` takes the lock too, for an instant
        if not _try_lock(self._lock):
            self._lock.close()
            raise NodeError(
                f"the data directory {path} is locked by a running node; "
                "stop that one, or use another directory"
            )
        with suppress(OSError):  # on a full disk
            os.pwrite(self._lock.fileno(), b"%10d\n" % os.getpid(), 0)
        _locks.add(self._lock)

    def open(self, name: str, tables: Sequence[str]) -> "LmdbDatabase":
        self.is_full()
        try:
            self._databases.append(LmdbDatabase(self, self._path / name, tables))
        except lmdb.MemoryError:
            raise NodeError(f"cannot map {self._path / name}: {address_space.shortage()}") from None
        except lmdb.Error as error:
            raise NodeError(f"cannot open {error}; check the disk and the file") from None
        sync_folder(self._path)
        sync_folder(self._path.absolute().parent)
        return self._databases[-1]

    def open_file(self, name: str) -> SyncedFile:
        self._files.append(SyncedFile(self._path / name))
        return self._files[-1]

    def is_full(self) -> bool:
        free, reserve = shutil.disk_usage(self._path).free, self._ballast_bytes()
        if reserve >= _BALLAST_BYTES and free >= _BALLAST_BYTES:
            return False
        if reserve < _BALLAST_BYTES and free + reserve > 4 * _BALLAST_BYTES:
            with suppress(OSError):
                self._ballast.write_bytes(bytes(_BALLAST_BYTES))
                return False
        with suppress(OSError):
            self._ballast.unlink()
        return True

    def _ballast_bytes(self) -> int:
        """The file is short if the node was killed while writing it."""
        try:
            return self._ballast.stat().st_size
        except FileNotFoundError:
            return 0

    def close(self) -> None:
        while self._files:
            self._files.pop().close()
        while self._databases:
            self._databases.pop().close()
        self._lock.close()


class LmdbView:
    def __init__(self, txn: "lmdb.Transaction[bytes]", tables: dict[str, Any]) -> None:
        self._txn = txn
        self._tables = tables

    def get(self, table: str, key: bytes) -> bytes | None:
        try:
            return self._txn.get(key, None, self._tables[table])
        except lmdb.Error as error:
            raise Corrupt(f"table '{table}' cannot be read ({error})") from None

    def scan(
        self, table: str, start: bytes, end: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        try:
            cursor = self._txn.cursor(self._tables[table])
            if reverse:
                if cursor.prev() if cursor.set_range(end) else cursor.last():
                    for row in cursor.iterprev():
                        if row[0] < start:
                            return
                        yield row
            elif cursor.set_range(start) if start else cursor.first():
                for row in cursor.iternext():
                    if row[0] >= end:
                        return
                    yield row
        except lmdb.Error as error:
            raise Corrupt(f"table '{table}' cannot be read ({error})") from None

    def close(self) -> None:
        self._txn.abort()


class LmdbDatabase:
    def __init__(self, disk: LmdbDisk, path: Path, tables: Sequence[str]) -> None:
        self._disk = disk
        self._path = path
        # Keys of the default engine stop at 511 bytes. Syncing is on, and `writemap` is off,
        # because with it a full disk is a crash.
        self._env = lmdb.open(
            str(path),
            subdir=False,
            map_size=address_space.map_bytes(path),
            max_dbs=len(tables),
            mode=0o600,
            readahead=False,
            lib_version=1,
        )
        # A killed process may have left a commit that can be read but is not durable. If it was a
        # fold, the journal is about to be overwritten on the strength of it.
        self._env.sync(True)
        self._tables = {table: self._env.open_db(table.encode()) for table in tables}
        self._current: LmdbView | None = None
        self._writer = WriterThread(f"lmdb-{path.name}")
        self._txn: lmdb.Transaction[bytes] | None = None  # belongs to the writer thread

    def current(self) -> LmdbView:
        if self._current is None:
            self._current = self.pin()
        return self._current

    def pin(self) -> LmdbView:
        return LmdbView(self._env.begin(), self._tables)

    async def commit(
        self, slices: Iterable[Sequence[Changes]], pause: Callable[[], float] = no_pause
    ) -> None:
        try:
            changes: Sequence[Changes] = ()
            for following in slices:
                if changes:
                    self._writer.run(partial(self._write, changes))
                    await asyncio.sleep(pause())
                changes = following
            await self._writer.run_then(partial(self._write, changes), self._sync)
        except lmdb.Error as error:
            self._writer.run(self._abort)
            if isinstance(error, lmdb.MapFullError):
                raise NodeError(
                    address_space.full(self._path, self._env.info()["map_size"])
                ) from None
            if self._disk.is_full():
                raise DiskFull from None
            raise NodeError(f"cannot write to {self._disk.name}: {error}; check the disk") from None
        finally:
            if self._current is not None:
                self._current.close()
                self._current = None

    def close(self) -> None:
        self._writer.run(self._abort)
        self._writer.stop()
        self._current = None
        self._env.close()

    def _write(self, changes: Sequence[Changes]) -> None:
        if self._txn is None:
            self._txn = self._env.begin(write=True)
        for table, puts, deletes in changes:
            handle = self._tables[table]
            for key in deletes:
                self._txn.delete(key, db=handle)
            if puts:
                self._txn.cursor(handle).putmulti(puts)

    def _sync(self) -> None:
        txn, self._txn = self._txn, None
        if txn is not None:
            txn.commit()

    def _abort(self) -> None:
        txn, self._txn = self._txn, None
        if txn is not None:
            txn.abort()
