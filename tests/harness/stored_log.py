"""A node's log as a test sees it from outside: log.mdb, under the journal's records."""

from kvstore.storage import checksum, log
from kvstore.storage.journal_format import JournalFormat
from kvstore.v1.stored_pb2 import Identity


class StoredLog:
    """It reads on from where it left off, so that looking often is cheap."""

    def __init__(self):
        self._view, self._era, self._offset, self._rows = None, None, 0, {}

    def follow(self, view, journal):
        """Takes a view of log.mdb, and the bytes of the journal."""
        self._view = view
        identity = checksum.get(view, "meta", b"identity")
        epoch = int.from_bytes((checksum.get(view, "meta", b"journal") or b"")[:8])
        if self._era != (identity, epoch):
            self._era, self._offset, self._rows = (identity, epoch), 0, {}
            directory_id = Identity.FromString(identity or b"").node.directory_id
            self._format = JournalFormat(directory_id, log.TABLES)
        while (record := self._format.decode(journal, self._offset)) and record.epoch == epoch:
            self._rows.update(((table, key), value) for table, key, value in record.rows)
            self._offset = record.end
        return self

    def get(self, table, key):
        return self._rows.get((table, key), self._view.get(table, key))

    def table(self, name):
        rows = dict(self._view.scan(name, b"", b"\xff"))
        rows.update((key, value) for (table, key), value in self._rows.items() if table == name)
        return {key: value for key, value in rows.items() if value is not None}
