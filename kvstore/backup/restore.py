"""Writes a backup's state into an empty cluster. `server/cluster/restore.py` is the other side."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from kvstore.backup.archive import Archive
from kvstore.backup.layers import Row
from kvstore.client.transport.session import Session
from kvstore.client.values import Entry
from kvstore.exchange import bulk_load
from kvstore.protocol import keyspace
from kvstore.saga.record import RECORDS, Record
from kvstore.v1.admin_pb2 import User, UserList


def source_of(archive: Archive, version: int) -> str:
    return f"version {version} of cluster {archive.cluster}"


async def write_state(
    session: Session, archive: Archive, version: int, on_rows: Callable[[int], object]
) -> list[User]:
    """Call between BeginRestore and EndRestore. Returns the users, which go with the latter."""
    users = UserList()

    def rows() -> Iterator[bulk_load.Row]:
        for row in archive.state_at(version):
            if row.key == keyspace.METADATA:
                users.MergeFromString(row.value)
            else:
                value = _with_start_time(row) if row.key.startswith(RECORDS) else row.value
                yield bulk_load.Row(row.key, value, row.expires_at)

    await bulk_load.load(session, rows(), on_rows, restoring=True)
    return users.users[:]


def _with_start_time(row: Row) -> bytes:
    """A saga that has not run has its version as start time, which its idempotency keys use."""
    with suppress(ValueError, LookupError, TypeError):
        return Record.of(Entry(row.key, row.value, row.version)).encode()
    return row.value
