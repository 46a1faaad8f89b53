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

from txn.errors import Blocked
from txn.v1.commands_pb2 import Record
from txn.v1.data_pb2 import Failure, Outcome, Write


def is_undecided(record: Record) -> bool:
    return not (record.version or record.held_at)


def is_held(record: Record) -> bool:
    return bool(record.held_at) and not (record.version or record.rolled_back)


class Records(dict[bytes, Record]):
    """By the transaction's id."""

    def __init__(self, records: Iterable[Record]) -> None:
        super().__init__((record.txn.id, record) for record in records)
        self.undecided = {r.request: r.txn for r in self.values() if is_undecided(r)}
        """By request. While one attempt at a request is open, all others wait."""

    def open(self, given: Record) -> None:
        record = self[given.txn.id] = Record()
        record.CopyFrom(given)  # or it would keep its whole log entry in memory
        self.undecided[record.request] = record.txn

    def decide(self, record: Record, outcome: Outcome) -> None:
        del self.undecided[record.request]
        if not outcome.version:
            del self[record.txn.id]
        elif record.txn.is_external:
            record.held_at = outcome.version
        else:
            record.version = outcome.version
            record.versions.extend(outcome.versions)

    def decide_external(self, anchor: bytes, phase: Write.Phase) -> Outcome:
        """A client's decision in XA. Recovery then carries it to the participants."""
        for preparing in filter(is_undecided, self.external_at(anchor)):
            raise Blocked(preparing.txn.id, preparing.txn.age)  # it may be about to be held
        if (record := next(filter(is_held, self.external_at(anchor)), None)) is None:
            message = "no transaction is prepared under that id; it may have been decided already"
            return Outcome(failure=Failure(code=Failure.CONDITION_FAILED, message=message))
        record.rolled_back = phase != Write.COMMIT
        record.version = 0 if record.rolled_back else record.held_at
        return Outcome(version=record.held_at)

    def held(self) -> list[Record]:
        """The oldest first."""
        return sorted(filter(is_held, self.values()), key=lambda record: record.held_at)

    def external_at(self, anchor: bytes) -> Iterator[Record]:
        return (r for r in self.values() if r.txn.is_external and r.txn.anchor == anchor)
