"""JSON Lines, appended to a file or written to standard output."""

import asyncio
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from kvstore.errors import InvalidRequest
from kvstore.relays.sinks.sink import Event

_OPENINGS = b'{"id": "', b'{"schema": {"type": "struct", '
_BLOCK_BYTES = 1 << 16


class ReaderGone(Exception):
    """Standard output has been closed, and will not come back."""


class Lines:
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.name = "standard output" if path is None else str(path)
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise InvalidRequest(
                f"cannot write to {path}: it must be a file, in a folder that exists"
            )

    async def send(self, events: Sequence[Event]) -> int:
        lines = b"".join([event.json() + b"\n" for event in events])
        await asyncio.to_thread(self._write, lines)
        return len(events)

    async def close(self) -> None:
        """The file is opened for each batch, so it can be rotated at any time."""

    def _write(self, lines: bytes) -> None:
        if self._path is None:
            try:
                sys.stdout.buffer.write(lines)
                sys.stdout.buffer.flush()
            except BrokenPipeError:
                raise ReaderGone from None
        elif self._path.exists() and not self._path.is_file():
            self._path.write_bytes(lines)  # a pipe or a device
        else:
            with self._path.open("a+b") as file:
                is_new = not _drop_torn_line(file)
                file.write(lines)
                file.flush()
                os.fsync(file.fileno())
            if is_new:
                folder = os.open(self._path.parent, os.O_RDONLY)
                os.fsync(folder)
                os.close(folder)


def _drop_torn_line(file: BinaryIO) -> int:
    """Drop a line of ours that a crash cut short; it is sent again. Returns the file's size."""
    size = line_start = file.seek(0, os.SEEK_END)
    while line_start:
        start = file.seek(max(0, line_start - _BLOCK_BYTES))
        newline = file.read(line_start - start).rfind(b"\n")
        line_start = start + newline + 1
        if newline >= 0:
            break
    if line_start < size:
        file.seek(line_start)
        rest = file.read(max(map(len, _OPENINGS)))
        if any(opening.startswith(rest[: len(opening)]) for opening in _OPENINGS):
            file.truncate(line_start)
        else:
            file.write(b"\n")
    return size
