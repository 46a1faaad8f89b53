"""The transaction records that one range holds.

                 all prepared                          resolved everywhere
UNDECIDED ----------------------------> COMMITTED --------------------------> dropped
    |   |                                   ^                                    ^
    |   +-- all prepared, external --> HELD-+------> ROLLED BACK ----------------+
    |                                        a client decides                    |
    +----------------------------------------------------------------------------+
                 some range did not prepare
"""

from collections.abc import Iterable, Iterator

from txn.v1.commands_pb2 import Record, Txn


def is_undecided(record: Record) -> bool:
    return not (record.version or record.held_at)


def is_held(record: Record) -> bool:
    return bool(record.held_at) and not (record.version or record.rolled_back)


class Records(dict[bytes, Record]):
    """By the transaction's id."""

    def __init__(self, records: Iterable[Record]) -> None:
        super().__init__((record.txn.id, record) for record in records)
        self.undecided: dict[bytes, Txn] = {
            r.request: r.txn for r in self.values() if is_undecided(r)
        }
        """By request. While one attempt at a request is open, all others wait."""

    def open(self, given: Record) -> None:
        record = self[given.txn.id] = Record()
        record.CopyFrom(given)  # or it would keep its whole log entry in memory
        self.undecided[record.request] = record.txn

    def held(self) -> list[Record]:
        """The oldest first."""
        return sorted(filter(is_held, self.values()), key=lambda record: record.held_at)

    def external_at(self, anchor: bytes) -> Iterator[Record]:
        return (r for r in self.values() if r.txn.is_external and r.txn.anchor == anchor)
