"""The state machine of one range. Given the same log, every replica reaches the same state.

A command ends in one of two ways. It has an answer, which may be a failure. Or it raises Blocked,
RangeChanged or Postponed before it has changed anything, and the leader decides what to do next.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from google.protobuf.message import Message

from txn import limits
from txn.errors import Blocked, Postponed, RangeChanged, Refused
from txn.evaluate import Evaluation, add_to
from txn.locks import Footprint, Holder, LockTable
from txn.memory import Memory, identity_of, issue_time
from txn.mvcc import INLINE_BYTES, Versions
from txn.plan import anchor_of, is_within
from txn.spans import Span
from txn.tables import Tables
from txn.v1.commands_pb2 import (
    Batch,
    Decide,
    Done,
    Forget,
    MachineState,
    Prepare,
    PreparedPart,
    Probe,
    Record,
    Resolve,
    Settle,
    Txn,
    Verdict,
    Vote,
)
from txn.v1.data_pb2 import Bundle, Entry, Failure, Op, Outcome, Reads, Result, Write

_BATCH_BUDGET_BYTES = 32 * limits.MIB
"""A small command can have a big effect. This bounds the memory that one log entry can claim."""

_DELETE, _ADD = Bundle.DELETE, Bundle.ADD
_EXPIRED = Failure(
    code=Failure.IDENTITY_EXPIRED, message="the request is too old for its outcome to be known"
)


@dataclass(eq=False, slots=True)
class Part(Holder):
    """What a prepared transaction holds in this range."""

    anchor: bytes
    prepared_at: int
    intents: dict[bytes, bytes | None]
    results: list[Result]

    @property
    def txn(self) -> Txn:
        return Txn(id=self.id, anchor=self.anchor, age=self.age)

    def vote(self) -> Vote:
        return Vote(prepared_at=self.prepared_at, results=self.results)

    def save(self) -> PreparedPart:
        spans = [span.message() for span in self.footprint.read_spans]
        return PreparedPart(
            txn=self.txn,
            span=self.span.message(),
            prepared_at=self.prepared_at,
            intents=[Entry(key=key, value=value) for key, value in self.intents.items()],
            reads=Reads(keys=self.footprint.reads, spans=spans),
            results=self.results,
        )

    @staticmethod
    def load(saved: PreparedPart) -> "Part":
        intents = {e.key: e.value if e.HasField("value") else None for e in saved.intents}
        footprint = Footprint(intents, list(saved.reads.keys), [*map(Span.of, saved.reads.spans)])
        txn, span, results = saved.txn, Span.of(saved.span), list(saved.results)
        prepared_at = saved.prepared_at
        return Part(txn.id, txn.age, footprint, span, txn.anchor, prepared_at, intents, results)


class RangeMachine:
    def __init__(self, tables: Tables, state: MachineState) -> None:
        self.versions = Versions(tables)
        self._memory = Memory(tables.memory)
        self.span = Span.of(state.span)
        self.clock = state.clock
        """At or above every timestamp in this range. The next command gets a higher one."""
        self.history_horizon = state.history_horizon
        self._memory_horizon = state.memory_horizon
        self.locks: LockTable[Part] = LockTable()
        for part in state.parts:
            self.locks.acquire(Part.load(part))
        self.records = {record.txn.id: record for record in state.records}
        self._undecided = {r.request: r.txn for r in state.records if not r.version}
        """By request. While one attempt at a request is open, all others wait."""
        self._released: list[bytes] = []
        self._budget_bytes = 0
        self._handlers: dict[str, Callable[[Any], Message]] = {
            "write": self._write,
            "prepare": self._prepare,
            "probe": self._probe,
            "decide": self._decide,
            "resolve": self._resolve,
            "forget": self._forget,
            "settle": self._settle,
        }

    def save(self) -> MachineState:
        """All that is not in the tables."""
        return MachineState(
            span=self.span.message(),
            clock=self.clock,
            history_horizon=self.history_horizon,
            memory_horizon=self._memory_horizon,
            parts=[part.save() for part in self.locks],
            records=self.records.values(),
        )

    def rows(self) -> Iterator[tuple[str, bytes, bytes] | None]:
        """All that is in the tables. A None stands for work that found nothing, to allow pauses."""
        yield from self.versions.rows(self.span)
        yield from self._memory.rows(self.span, self._memory_horizon)

    def apply(self, batch: Batch) -> list[Message | Exception]:
        self.history_horizon = max(self.history_horizon, batch.history_horizon)
        self._memory_horizon = max(self._memory_horizon, batch.memory_horizon)
        self._budget_bytes = _BATCH_BUDGET_BYTES
        answers: list[Message | Exception] = []
        self.clock = max(self.clock, batch.stamp - 1)
        for command in batch.commands[:]:
            self.clock += 1
            kind = command.WhichOneof("kind")
            try:
                if self._budget_bytes <= 0:
                    raise Postponed
                answers.append(self._handlers[kind](getattr(command, kind)))
            except (Blocked, RangeChanged, Postponed) as reason:
                answers.append(reason.with_traceback(None))
        return answers

    def take_released(self) -> list[bytes]:
        """The transactions whose locks have gone since the last call."""
        released, self._released = self._released, []
        return released

    def check_locks(self, footprint: Footprint) -> None:
        for part in self.locks.conflicts(footprint):
            raise Blocked(part.id, part.age)

    def check_unchanged(self, reads: Reads, until: int) -> None:
        """Raise a conflict if anything in `reads` got a version after theirs, up to `until`."""
        since, versions = reads.version, self.versions
        if since < self.history_horizon:
            raise Refused(Failure.HISTORY_EXPIRED, "the transaction was open longer than `history`")
        in_keys = ((key, versions.newest(key)) for key in reads.keys[:])
        in_spans = (found for span in reads.spans[:] for found in versions.scan(Span.of(span)))
        for key, newest in chain(in_keys, in_spans):
            version, _ = versions.rewind(key, newest, until)
            if version is not None and version.timestamp > since:
                message = "it changed after the transaction read it; run the transaction again"
                raise Refused(Failure.CONFLICT, message, key)

    def _write(self, write: Write) -> Outcome:
        request, anchor = identity_of(write), anchor_of(write)
        if not is_within(write, self.span):
            raise RangeChanged
        known = self._outcome_of(request, anchor)
        if known is not None:
            return known
        outcome = self._bundle(write.bundle) if write.HasField("bundle") else self._atomic(write)
        # Failures too: a late copy of the request must not succeed after the client was told no.
        self._budget_bytes -= self._memory.remember(request, anchor, outcome)
        return outcome

    def _atomic(self, write: Write) -> Outcome:
        if self.locks.holders:
            self.check_locks(Footprint.of(write))
        try:
            evaluation = self._evaluate(write, enumerate(write.ops[:]))
        except Refused as refusal:
            return Outcome(failure=refusal.failure)
        self._install(evaluation.writes, self.clock, self.clock)
        return Outcome(version=self.clock, results=evaluation.results)

    def _bundle(self, bundle: Bundle) -> Outcome:
        outcome, versions, (start, end) = Outcome(), self.versions, self.span
        stamps: list[int] = []
        value: bytes | None
        for key, value, action in zip(
            bundle.keys[:], bundle.values[:], bundle.actions[:], strict=True
        ):
            if not start <= key < end or (self.locks.holders and self.locks.is_held(key)):
                stamps.append(0)
                continue
            if action == _DELETE:
                value = None
            elif action == _ADD:
                try:
                    value = add_to(key, versions.value(key, versions.newest(key)), int(value or 0))
                except Refused:
                    stamps.append(0)
                    continue
                outcome.results.add(op=len(stamps), value=value)
            self.clock = stamp = self.clock + 1
            versions.write(key, value, stamp, stamp)
            stamps.append(stamp)
        outcome.version = self.clock
        outcome.versions.extend(stamps)
        return outcome

    def _prepare(self, prepare: Prepare) -> Vote:
        txn, key, span = prepare.txn, prepare.participant.key, Span.of(prepare.participant.span)
        if not self.span.covers(span):
            raise RangeChanged
        if part := self._part_at(txn.id, key):
            return part.vote()
        if self._is_forgotten(txn.id) or self._memory.recall(txn.id, key) is not None:
            return Vote()
        is_anchor = prepare.HasField("record")
        if is_anchor and self._outcome_of(prepare.record.request, key) is not None:
            # The coordinator settles every failure, and so learns the real outcome.
            return Vote(failure=Failure(code=Failure.WITHDRAWN))
        wanted = Footprint.of(prepare.write)
        self.check_locks(wanted)
        ops = zip(prepare.positions[:], prepare.write.ops[:], strict=True)
        try:
            evaluation = self._evaluate(prepare.write, ops)
        except Refused as refusal:
            return Vote(failure=refusal.failure)

        intents, results = evaluation.writes, evaluation.results
        # A range deletion has become intents. Holding its span as read keeps new keys out.
        held = Footprint(intents, wanted.reads, wanted.read_spans + wanted.write_spans)
        part = Part(txn.id, txn.age, held, span, txn.anchor, self.clock, intents, results)
        self.locks.acquire(part)
        self._budget_bytes -= INLINE_BYTES * len(intents) + sum(len(r.value) for r in results)
        if is_anchor:
            record = self.records[txn.id] = Record()
            record.CopyFrom(prepare.record)  # or it would keep its whole log entry in memory
            self._undecided[record.request] = record.txn
        return part.vote()

    def _probe(self, probe: Probe) -> Vote:
        self._check_holds(probe.key)
        part = self._part_at(probe.txn_id, probe.key)
        if part is None:
            self._shut_out(probe.txn_id, probe.key, 0)
        vote = part.vote() if part else Vote()
        if record := self.records.get(probe.txn_id):
            vote.record.CopyFrom(record)
        return vote

    def _decide(self, decide: Decide) -> Verdict:
        txn = decide.txn
        self._check_holds(txn.anchor)
        record, forgotten = self.records.get(txn.id), False
        if record is None:
            forgotten = self._is_forgotten(txn.id)
            earlier = None if forgotten else self._memory.recall(txn.id, txn.anchor)
            version = earlier.version if earlier else 0
        elif record.version:
            version = record.version
        else:
            version = decide.outcome.version
            self._close(record, decide.outcome)
        self._finish(txn.id, txn.anchor, version)
        return Verdict(version=version, resolved=self.span.message(), forgotten=forgotten)

    def _resolve(self, resolve: Resolve) -> Done:
        if not self.span.covers(Span.of(resolve.span)):
            raise RangeChanged
        self._finish(resolve.txn_id, resolve.span.start, resolve.version)
        return Done()

    def _forget(self, forget: Forget) -> Done:
        self._check_holds(forget.txn.anchor)
        self.records.pop(forget.txn.id, None)
        return Done()

    def _settle(self, settle: Settle) -> Outcome:
        self._check_holds(settle.anchor)
        outcome = self._outcome_of(settle.request, settle.anchor)
        if outcome is None:
            outcome = Outcome(failure=settle.failure)
            self._memory.remember(settle.request, settle.anchor, outcome)
        return outcome

    def _outcome_of(self, request: bytes, anchor: bytes) -> Outcome | None:
        if attempt := self._undecided.get(request):
            raise Blocked(attempt.id, attempt.age)
        if self._is_forgotten(request):
            return Outcome(failure=_EXPIRED)
        return self._memory.recall(request, anchor)

    def _evaluate(self, write: Write, ops: Iterable[tuple[int, Op]]) -> Evaluation:
        if write.HasField("reads"):
            self.check_unchanged(write.reads, self.clock)
        evaluation = Evaluation(self.versions)
        evaluation.run(ops)
        return evaluation

    def _install(self, writes: dict[bytes, bytes | None], version: int, prepared_at: int) -> None:
        self._budget_bytes -= INLINE_BYTES * len(writes)
        for key, value in writes.items():
            self.versions.write(key, value, version, prepared_at)

    def _close(self, record: Record, outcome: Outcome) -> None:
        del self._undecided[record.request]
        if outcome.version:
            record.version = outcome.version
            self._memory.remember(record.request, record.txn.anchor, outcome)
        else:
            del self.records[record.txn.id]

    def _finish(self, txn_id: bytes, key: bytes, version: int) -> None:
        # What the transaction read must not be overwritten at or below its version.
        self.clock = max(self.clock, version)
        for part in self.locks.release(txn_id):
            if version:
                self._install(part.intents, version, part.prepared_at)
            if part.span.start != key:
                self._shut_out(txn_id, part.span.start, version)
            self._released.append(txn_id)
        self._shut_out(txn_id, key, version)

    def _shut_out(self, txn_id: bytes, key: bytes, version: int) -> None:
        """Make sure that no prepare still on its way succeeds here."""
        if self._memory.recall(txn_id, key) is None:
            self._memory.remember(txn_id, key, Outcome(version=version))

    def _part_at(self, txn_id: bytes, key: bytes) -> Part | None:
        for part in self.locks.holders.get(txn_id, ()):
            if part.span.holds(key):
                return part
        return None

    def _is_forgotten(self, identity: bytes) -> bool:
        return issue_time(identity) < self._memory_horizon

    def _check_holds(self, key: bytes) -> None:
        if not self.span.holds(key):
            raise RangeChanged
