"""A disk in virtual time. A crash keeps a commit that is being synced whole, or not at all."""

import asyncio

from sortedcontainers import SortedDict

from kvstore.storage.disk import DiskFull, no_pause
from tests.harness.virtual_loop import current_process


class FakeDisk:
    """Outlives the node's processes."""

    def __init__(self, name, random):
        self.name = name
        self.random = random
        self.databases = {}
        self.sync_seconds = 0.001
        self.slowdown = 1
        self.nearly_full = self.quite_full = False

    def open(self, name, tables):
        return self.databases.setdefault(name, _Database(self, tables))

    async def work(self, seconds):
        """It speeds up again when a slowdown ends."""
        while self.slowdown > 1 and seconds * self.slowdown > 0.1:
            seconds -= 0.1 / self.slowdown
            await asyncio.sleep(0.1)
        await asyncio.sleep(seconds * self.slowdown)

    def is_full(self):
        return self.nearly_full or self.quite_full

    def close(self):
        pass


class _View:
    def __init__(self, tables):
        self.tables = tables

    def get(self, table, key):
        return self.tables[table].get(key)

    def scan(self, table, start, end, reverse=False):
        rows = self.tables[table]
        return ((key, rows[key]) for key in rows.irange(start, end, (True, False), reverse))

    def close(self):
        pass


class _Database:
    def __init__(self, disk, tables):
        self._disk = disk
        self._view = _View({table: SortedDict() for table in tables})

    def current(self):
        return self._view

    def pin(self):
        return _View({name: rows.copy() for name, rows in self._view.tables.items()})

    async def commit(self, slices, pause=no_pause):
        disk, changes = self._disk, []
        for part in slices:
            changes += part
            await asyncio.sleep(pause())
        seconds = disk.sync_seconds * (0.2 + disk.random.expovariate(1))
        await disk.work(0.8 * seconds)
        if disk.quite_full:
            raise DiskFull
        process = current_process()
        if process is not None and not process.alive:
            raise asyncio.CancelledError
        for table, puts, deletes in changes:
            rows = self._view.tables[table]
            for key in deletes:
                rows.pop(key, None)
            rows.update(puts)
        await disk.work(0.2 * seconds)
