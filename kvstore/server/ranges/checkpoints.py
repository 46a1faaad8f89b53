"""When the state goes to disk: every so often, or sooner once enough has gathered."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from kvstore.server.ranges.replica import Replica
from kvstore.storage.directory import DataDirectory
from kvstore.storage.disk import DiskFull
from kvstore.tasks import Signal

_INTERVAL_SECONDS = 0.8
"""Between two checkpoints. One that is not urgent also spreads its work over this long."""
_DUE_BYTES = 24 << 20
_MAX_BUFFERED_BYTES = 96 << 20


class Checkpoints:
    def __init__(self, directory: DataDirectory, replicas: Mapping[int, Replica]) -> None:
        self._directory = directory
        self._state = directory.state
        self._replicas = replicas
        self._lock = asyncio.Lock()
        self._waiting = 0
        self._due = Signal()
        self._done = Signal()

    async def run(self) -> None:
        while True:
            await self._due.wait(_INTERVAL_SECONDS)
            await self._checkpoint()

    async def attempt(self) -> bool:
        """Checkpoint everything applied so far, without delay. False if the disk is full."""
        self._waiting += 1
        try:
            return await self._checkpoint()
        finally:
            self._waiting -= 1

    def _spread_seconds(self) -> float:
        is_urgent = self._waiting or self._state.buffered_bytes > _DUE_BYTES
        return 0 if is_urgent else _INTERVAL_SECONDS

    async def _checkpoint(self) -> bool:
        async with self._lock:
            # What room is left is kept for the log, which elections and reads depend on.
            if self._directory.disk.is_full():
                return False
            with suppress(DiskFull):
                marks = [(replica, replica.save()) for replica in self._replicas.values()]
                if self._state.buffered_bytes:
                    await self._state.checkpoint(self._spread_seconds)
                for replica, mark in marks:
                    if mark is not None and not replica.installing:
                        replica.cut_log(mark)
                self._done.notify()
                return True
        return False

    async def limit_memory(self) -> None:
        """Call after writing to the state. Waits while too much of it is in memory."""
        while (buffered := self._state.buffered_bytes) > _DUE_BYTES:
            self._due.notify()
            if buffered <= _MAX_BUFFERED_BYTES:
                return
            await self._done.wait(0.1)
