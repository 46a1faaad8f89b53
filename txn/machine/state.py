"""The replicated state of one range, and what reads and all kinds of command do with it."""

from collections.abc import Iterable, Iterator, Sequence

from txn import queues
from txn.errors import Blocked, RangeChanged
from txn.evaluate import Evaluation
from txn.locks import Footprint, LockTable
from txn.machine.prepared import PreparedTxn
from txn.machine.records import Records
from txn.spans import Span
from txn.store.expiry import Expiries
from txn.store.mvcc import INLINE_BYTES, Values, Versions
from txn.store.outcomes import Outcomes, issue_time
from txn.store.tables import Tables
from txn.store.unchanged import check_unchanged
from txn.v1.commands_pb2 import MachineState
from txn.v1.data_pb2 import Failure, Op, Outcome, Write

_EXPIRED = Failure(
    code=Failure.IDENTITY_EXPIRED, message="the request is too old for its outcome to be known"
)


class RangeState:
    def __init__(self, tables: Tables, saved: MachineState) -> None:
        self._tables = tables
        self.versions = Versions(tables)
        self.outcomes = Outcomes(tables.outcomes)
        self.budget_bytes = 0
        """The memory that the batch being applied may still claim."""
        self._load(saved)

    def _load(self, saved: MachineState) -> None:
        self.span = Span.of(saved.span)
        self.frozen = saved.frozen
        self.versions.size = saved.size
        self.clock = saved.clock
        """At or above every timestamp in this range. The next command gets a higher one."""
        self.busy_until = saved.busy_until
        self.expiries = Expiries(self._tables.expiries, self.span, saved.last_expiry)
        self.history_horizon = saved.history_horizon
        self.outcome_horizon = saved.outcome_horizon
        self.locks: LockTable[PreparedTxn] = LockTable()
        for prepared in saved.prepared:
            self.locks.acquire(PreparedTxn.load(prepared))
        self.records = Records(saved.records)

    def save(self) -> MachineState:
        """All that is not in the tables."""
        return MachineState(
            span=self.span.message(),
            clock=self.clock,
            history_horizon=self.history_horizon,
            outcome_horizon=self.outcome_horizon,
            prepared=map(PreparedTxn.save, self.locks),
            records=self.records.values(),
            size=self.versions.size,
            busy_until=self.busy_until,
            frozen=self.frozen,
            last_expiry=self.expiries.last,
        )

    def rows(self) -> Iterator[tuple[str, bytes, bytes] | None]:
        """All that is in the tables. A None stands for work that found nothing, to allow pauses."""
        yield from self.versions.rows(self.span)
        yield from self.outcomes.rows(self.span, self.outcome_horizon)

    def closed(self, promised: int = 0, span: Span | None = None) -> int:
        """Nothing more will commit at or below this, if no entry is stamped up to `promised`."""
        if (due := self.expiries.first_due(promised)) is not None:
            promised = due - 1
        holders = self.locks if span is None else self.locks.writers_in(span)
        return min([max(self.clock, promised), *(h.prepared_at - 1 for h in holders if h.intents)])

    def check_holds(self, key: bytes) -> None:
        if not self.span.holds(key):
            raise RangeChanged

    def check_covers(self, span: Span) -> None:
        if not self.span.covers(span):
            raise RangeChanged

    def check_locks(self, footprint: Footprint) -> None:
        for holder in self.locks.conflicts(footprint):
            raise Blocked(holder.id, holder.age)

    def is_forgotten(self, identity: bytes) -> bool:
        return issue_time(identity) < self.outcome_horizon

    def outcome_of(self, request: bytes, anchor: bytes) -> Outcome | None:
        if attempt := self.records.undecided.get(request):
            raise Blocked(attempt.id, attempt.age)
        if self.is_forgotten(request):
            return Outcome(failure=_EXPIRED)
        return self.outcomes.get(request, anchor)

    def evaluate(self, write: Write, ops: Iterable[tuple[int, Op]]) -> Evaluation:
        if write.HasField("reads"):
            check_unchanged(self.versions, self.history_horizon, write.reads, self.clock)
        evaluation = Evaluation(self.versions, self.clock)
        evaluation.run(ops)
        return evaluation

    def commit(
        self, writes: Values, expiries: dict[bytes, int], version: int, prepared_at: int
    ) -> None:
        self.budget_bytes -= INLINE_BYTES * len(writes)
        for key, value in writes.items():
            stored_key, expires_at = queues.stamped(key, version), expiries.get(key, 0)
            self.versions.write(stored_key, value, version, prepared_at, expires_at)
            if expires_at:
                self.expiries.add(expires_at)

    def commit_members(
        self, writes: Values, member_of: dict[bytes, int], versions: Sequence[int], prepared_at: int
    ) -> None:
        versions = versions[:]
        for key, value in writes.items():
            if version := versions[member_of[key]]:
                self.versions.write(key, value, version, prepared_at)
