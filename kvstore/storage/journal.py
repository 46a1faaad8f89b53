"""A small file in front of log.mdb, so that a commit takes one flush where LMDB takes two.

    commit  ->  a record in the file, and its rows in memory, where reads look first
    fold    ->  those rows and the next epoch go to log.mdb, in one commit

Only records of the epoch in log.mdb count. So a fold empties the file without touching it, and the
next record is written at its start. A record is written only when those before it are durable, so
a power cut can tear only the last.
"""

import asyncio
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress

from kvstore.errors import NodeError
from kvstore.storage import checksum
from kvstore.storage.checksum import Corrupt, seal
from kvstore.storage.disk import Changes, Database, Disk, DiskFull
from kvstore.storage.journal_format import PAGE_BYTES, JournalFormat, Row
from kvstore.v1.stored_pb2 import Identity

_FILE_BYTES = 2 << 20
"""Well below the ballast, since a fold may need this much room on a disk that has filled."""
_BIG_COMMIT_BYTES = 256 << 10
"""Beyond this, writing the rows twice is taken to cost more than the second flush."""
_FIRST_FORMAT = 2
_EPOCH_AND_SIZE = struct.Struct(">QQ")


class Journal:
    """The tables of log.mdb, with the commits that have not been folded into it yet."""

    def __init__(self, disk: Disk, database: Database, tables: Sequence[str]) -> None:
        self._disk = disk
        self._database = database
        self._tables = tables
        self._file = disk.open_file("journal")
        self._format = JournalFormat(self._stored_identity().node.directory_id, tables)
        self._unfolded: dict[str, dict[bytes, bytes | None]] = {table: {} for table in tables}
        row = checksum.get(database.current(), "meta", b"journal")
        self._epoch, self._size = _EPOCH_AND_SIZE.unpack(row) if row else (0, 0)  # 0: not in use
        self._offset = 0
        self._lock = asyncio.Lock()
        self._is_retired = self._is_in_doubt = False
        if self._epoch:
            self._file.sync()  # a kill can leave a record that is readable but not durable
            self._replay(self._file.read())

    def get(self, table: str, key: bytes) -> bytes | None:
        rows = self._unfolded[table]
        return rows[key] if key in rows else self._database.current().get(table, key)

    async def commit(self, changes: Sequence[Changes]) -> None:
        """Write and sync all or nothing. After DiskFull it can be tried again."""
        async with self._lock:
            if self._is_in_doubt:
                raise NodeError(f"a write to {self._disk.name} did not finish; restart the node")
            try:
                if not await self._append(changes):
                    await self._fold(changes)
            except DiskFull:
                self._offset = self._size  # only a fold makes void whatever was left behind
                raise
            except BaseException:
                self._is_in_doubt = True  # it may have happened, or be happening still
                raise

    async def retire(self) -> None:
        """Leave the whole log in log.mdb from now on, if the disk has room for that."""
        self._is_retired = True
        if self._epoch and not self._is_in_doubt:
            with suppress(DiskFull):
                await self.commit([])

    async def _append(self, changes: Sequence[Changes]) -> bool:
        """False if this commit is not for the journal."""
        if self._is_retired or self._offset == self._size:
            return False
        rows: list[Row] = []
        size = 0
        for table, puts, deletes in changes:
            size += sum(map(len, deletes))
            rows += [(table, key, None) for key in deletes]
            for key, value in puts:
                if key == b"identity":  # kvctl and other releases look for it in log.mdb
                    return False
                size += len(key) + len(value)
                rows.append((table, key, value))
        if size > _BIG_COMMIT_BYTES:
            return False
        record = self._format.encode(self._epoch, self._offset, rows)
        if self._offset + len(record) > self._size:
            return False
        await self._file.write(self._offset, record)
        self._offset += len(record)
        self._remember(rows)
        return True

    async def _fold(self, changes: Sequence[Changes]) -> None:
        size = self._size or await self._create_file()
        folded = []
        for table, rows in self._unfolded.items():
            puts = sorted((key, value) for key, value in rows.items() if value is not None)
            folded.append(Changes(table, puts, [key for key in rows if rows[key] is None]))
        epoch = self._epoch + 1 if size else 0
        if epoch:
            folded.append(Changes("meta", [seal(b"journal", _EPOCH_AND_SIZE.pack(epoch, size))]))
        await self._database.commit([[*folded, *changes]])
        self._epoch, self._size, self._offset = epoch, size, 0
        for rows in self._unfolded.values():
            rows.clear()

    async def _create_file(self) -> int:
        """Its size, or 0 if the log must do without it for now."""
        identity = self._stored_identity()
        if identity.format < _FIRST_FORMAT or self._disk.is_full():
            return 0
        try:
            await self._file.create(_FILE_BYTES)
        except DiskFull:
            return 0
        self._format = JournalFormat(identity.node.directory_id, self._tables)
        return _FILE_BYTES

    def _replay(self, file: bytes) -> None:
        name = f"journal in {self._disk.name}"
        if len(file) != self._size:
            raise Corrupt(f"{name} has been lost or cut short")
        if (damaged := self._format.damaged_sector(file)) is not None:
            raise Corrupt(f"{name} fails its checksum at byte {damaged}")
        while (record := self._format.decode(file, self._offset)) and record.epoch == self._epoch:
            self._remember(record.rows)
            self._offset = record.end
        for offset in range(self._offset, self._size, PAGE_BYTES):
            if (record := self._format.decode(file, offset)) and record.epoch >= self._epoch:
                raise Corrupt(f"what came before byte {offset} of {name} has been lost")

    def _remember(self, rows: Iterable[Row]) -> None:
        for table, key, value in rows:
            self._unfolded[table][key] = value

    def _stored_identity(self) -> Identity:
        row = checksum.get(self._database.current(), "meta", b"identity")
        return Identity.FromString(row or b"")
