"""What became of each request and each transaction, so that nothing happens twice.

An identity begins with the time it was issued. Rows are therefore appended in time order and can be
dropped from the front, and a range can tell an identity it has never seen from one it may have
forgotten. Each row also names a key, and belongs to whichever range owns that key.
"""

from collections.abc import Iterator

from txn.spans import Span
from txn.store.tables import Table
from txn.v1.data_pb2 import Outcome, Write

NONCE_BYTES = 16
IDENTITY_BYTES = 8 + NONCE_BYTES


def identity(issued_at: int, nonce: bytes) -> bytes:
    return issued_at.to_bytes(8) + nonce


def identity_of(write: Write) -> bytes:
    return write.issued_at.to_bytes(8) + write.nonce


def issue_time(identity: bytes) -> int:
    return int.from_bytes(identity[:8])


class Outcomes:
    def __init__(self, table: Table) -> None:
        self._table = table

    def get(self, identity: bytes, key: bytes) -> Outcome | None:
        row = self._table.get(identity + key)
        return None if row is None else Outcome.FromString(row)

    def put(self, identity: bytes, key: bytes, outcome: Outcome) -> int:
        """Returns the size of the row."""
        row = outcome.SerializeToString()
        self._table.put(identity + key, row)
        return len(row)

    def rows(self, span: Span, horizon: int) -> Iterator[tuple[str, bytes, bytes] | None]:
        """The rows that belong to `span`, with a None for each that does not."""
        for key, row in self._table.scan(horizon.to_bytes(8), b"\xff"):
            yield ("memory", key, row) if span.holds(key[IDENTITY_BYTES:]) else None
