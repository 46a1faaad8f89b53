"""A disk in virtual time.

A crash keeps a database's commit that is being synced whole, or not at all. A write to a file can
be read at once, even after a kill, but until it is synced a power cut keeps only some sectors.
"""

import asyncio

from sortedcontainers import SortedDict

from kvstore.storage.disk import DiskFull, no_pause
from tests.harness.stored_log import StoredLog
from tests.harness.virtual_loop import current_process

_SECTOR_BYTES = 512


class FakeDisk:
    """Outlives the node's processes."""

    def __init__(self, name, random):
        self.name = name
        self.random = random
        self.databases, self.files = {}, {}
        self.sync_seconds = 0.001
        self.slowdown = 1
        self.nearly_full = self.quite_full = False
        self.copies_on_write = True
        """Then a disk that is quite full cannot even overwrite a file."""
        self._durable_log = StoredLog()

    def open(self, name, tables):
        return self.databases.setdefault(name, _Database(self, tables))

    def open_file(self, name):
        return self.files.setdefault(name, _File(self))

    def durable_log(self):
        """What is sure to be left of the log after a power cut."""
        journal = self.files["journal"].durable
        return self._durable_log.follow(self.databases["log.mdb"].current(), journal)

    def lose_power(self):
        for file in self.files.values():
            chance = self.random.choice([0, 0.5, 0.9, 1])
            file.keep_only([at for at in file.unsynced if self.random.random() < chance])

    async def sync(self, make_durable, needs_room=True):
        seconds = self.sync_seconds * (0.2 + self.random.expovariate(1))
        await self.work(0.8 * seconds)
        if self.quite_full and needs_room:
            raise DiskFull
        _stop_if_killed()
        make_durable()
        await self.work(0.2 * seconds)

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


def _stop_if_killed():
    process = current_process()
    if process is not None and not process.alive:
        raise asyncio.CancelledError


class _File:
    def __init__(self, disk):
        self._disk = disk
        self.durable = bytearray()
        self.unsynced = {}
        """Sectors, by offset."""

    def read(self):
        content = self.durable.copy()
        for at, sector in self.unsynced.items():
            content[at : at + _SECTOR_BYTES] = sector
        return bytes(content)

    async def create(self, size):
        def replace():
            self.durable, self.unsynced = bytearray(size), {}

        await self._disk.sync(replace)

    async def write(self, offset, data):
        assert offset % _SECTOR_BYTES == len(data) % _SECTOR_BYTES == 0
        assert offset + len(data) <= len(self.durable)
        _stop_if_killed()
        for at in range(0, len(data), _SECTOR_BYTES):
            self.unsynced[offset + at] = data[at : at + _SECTOR_BYTES]
        await self._disk.sync(self.sync, self._disk.copies_on_write)

    def keep_only(self, offsets):
        """These unsynced sectors reach the disk, and the others are lost."""
        for at in offsets:
            self.durable[at : at + _SECTOR_BYTES] = self.unsynced[at]
        self.unsynced = {}

    def sync(self):
        self.keep_only(self.unsynced)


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
        changes = []
        for part in slices:
            changes += part
            await asyncio.sleep(pause())
        await self._disk.sync(lambda: self._apply(changes))

    def _apply(self, changes):
        for table, puts, deletes in changes:
            rows = self._view.tables[table]
            for key in deletes:
                rows.pop(key, None)
            rows.update(puts)
