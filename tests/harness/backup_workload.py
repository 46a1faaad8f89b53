"""Backups taken amid the other workloads."""

import tempfile
from pathlib import Path

from kvstore import HistoryExpired
from kvstore.backup.archive import Archive
from kvstore.backup.take import take
from kvstore.protocol.keyspace import USER
from tests.harness.workloads import Workload


async def back_up(db, archive):
    return await take(db.records.session, archive, lambda rows: None)


def users_keys(archive, version):
    return {row.key[1:]: row.value for row in archive.state_at(version) if row.key[:1] == USER}


class Backups(Workload):
    """At each version that a backup covers, it holds what a scan finds there."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=4)
        self._scratch = tempfile.TemporaryDirectory(prefix="kvstore-backups-")
        self._archives, self._busy = {}, set()

    async def step(self, db):
        if db in self._busy or self.random.random() < 0.8:
            tx, value = db.transaction(), str(self.now())
            for key in self.random.sample(self.keys, 2):
                tx.put(key, value, ttl=self.random.choice([None, 0.3]))
            return f"wrote at {await self.write(tx.commit(), lambda done: None)}"
        if db not in self._archives:
            self._archives[db] = Archive(Path(tempfile.mkdtemp(dir=self._scratch.name)))
        self._busy.add(db)
        try:
            layer, _ = await back_up(db, self._archives[db])
            self.stats["backups"] += 1
            await self._compare(db, self._archives[db], layer)
        finally:
            self._busy.discard(db)
        return f"backed up {layer.earliest} to {layer.version}"

    async def check(self, db):
        with self._scratch:
            for archive in self._archives.values():
                try:
                    await self._compare(db, archive, (await back_up(db, archive)).layer)
                except HistoryExpired:
                    self.stats["HistoryExpired"] += 1

    async def _compare(self, db, archive, layer):
        for version in layer.version, self.random.randint(layer.earliest, layer.version):
            found = {entry.key: entry.value async for entry in db.scan(at=version)}
            assert users_keys(archive, version) == found, f"the backup differs at {version}"
