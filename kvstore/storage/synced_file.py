"""A real file that is overwritten in place, so that a flush has no size or allocation to record.

A fast disk flushes in less time than it takes to hand the work to a thread and back, so the event
loop does it. While flushes are slow a thread does, and the node goes on talking to its peers.
"""

import errno
import fcntl
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from time import perf_counter

from kvstore.errors import NodeError
from kvstore.files import replacing
from kvstore.storage.disk import DiskFull
from kvstore.storage.writer_thread import Step, WriterThread

_FAST_SECONDS = 0.003
_WEIGHT_OF_LATEST = 1 / 8


class SyncedFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._writer = WriterThread(path.name)
        self._average_seconds = 2 * _FAST_SECONDS  # the disk has yet to show that it is fast

    def sync(self) -> None:
        with self._opening():
            descriptor = self._open()
            _flush(descriptor)
            if sys.platform == "linux":
                # After a failed flush, Linux keeps pages that it will never write.
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def read(self) -> bytes:
        with self._opening():
            return self._path.read_bytes()
        return b""

    async def create(self, size: int) -> None:
        with self._writing():
            await self._on_thread(partial(self._create, size))

    async def write(self, offset: int, data: bytes) -> None:
        with self._writing():
            if self._average_seconds < _FAST_SECONDS:
                self._write(offset, data)
            else:
                await self._on_thread(partial(self._write, offset, data))

    def close(self) -> None:
        """Waits for a write that is under way."""
        self._writer.stop()
        self._close_descriptor()

    async def _on_thread(self, step: Step) -> None:
        await self._writer.run_then(lambda: None, step)

    def _create(self, size: int) -> None:
        self._close_descriptor()
        with replacing(self._path, 0o600) as file:
            file.write(bytes(size))
        self._open()

    def _write(self, offset: int, data: bytes) -> None:
        descriptor, began = self._open(), perf_counter()
        while data:
            written = os.pwrite(descriptor, data, offset)
            data, offset = data[written:], offset + written
        _flush(descriptor)
        seconds = perf_counter() - began
        self._average_seconds += (seconds - self._average_seconds) * _WEIGHT_OF_LATEST

    def _open(self) -> int:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_RDWR)
        return self._descriptor

    def _close_descriptor(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    @contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            with suppress(FileNotFoundError):
                yield
        except OSError as error:
            raise NodeError(f"cannot open {self._path}: {error.strerror}; check the disk") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno == errno.ENOSPC:  # a copy-on-write file system needs room to overwrite
                raise DiskFull from None
            raise NodeError(
                f"cannot write to {self._path}: {error.strerror}; check the disk"
            ) from None


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # its fsync stops at the drive's cache
    else:
        os.fdatasync(descriptor)
