"""The state machine of one range. Given the same log, every replica reaches the same state.

A command ends in one of two ways. It has an answer, which may be a failure. Or it raises Blocked,
RangeChanged or Postponed before it has changed anything, and the leader decides what to do next.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from google.protobuf.message import Message

from txn import bundles, limits, queues
from txn.errors import Blocked, Postponed, RangeChanged, Refused
from txn.evaluate import Evaluation
from txn.locks import Footprint, LockTable
from txn.machine.prepared import Part
from txn.machine.records import Records, is_held, is_undecided
from txn.plan import anchor_of, has_receipt, is_within
from txn.spans import Span
from txn.store.digest import Digest
from txn.store.expiry import Expiries
from txn.store.mvcc import INLINE_BYTES, Versions
from txn.store.outcomes import Outcomes, identity_of, issue_time
from txn.store.tables import Tables
from txn.store.unchanged import check_unchanged
from txn.v1.commands_pb2 import (
    Batch,
    ComputeDigest,
    Decide,
    Done,
    Forget,
    MachineState,
    Prepare,
    Probe,
    Record,
    Resolve,
    Settle,
    Verdict,
    Vote,
)
from txn.v1.data_pb2 import Bundle, Failure, Op, Outcome, Reads, Receipt, Result, Write

_BATCH_BUDGET_BYTES = 32 * limits.MIB
"""A small command can have a big effect. This bounds the memory that one log entry can claim."""

_EXPIRIES_PER_BATCH = 2000
_DIGESTS_KEPT = 4
_EXPIRED = Failure(
    code=Failure.IDENTITY_EXPIRED, message="the request is too old for its outcome to be known"
)


class RangeMachine:
    def __init__(self, tables: Tables, state: MachineState) -> None:
        self.versions = Versions(tables)
        self._tables = tables
        self._outcomes = Outcomes(tables.outcomes)
        self._load(state)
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
            "compute_digest": self._compute_digest,
        }

    def become(self, state: MachineState) -> None:
        """Go on from the state that a split or a merge has left."""
        self._released += self.locks.holders  # those who wait for them must look again
        self._load(state)

    def _load(self, state: MachineState) -> None:
        self.span = Span.of(state.span)
        self.frozen = state.frozen
        self.versions.size = state.size
        self.clock = state.clock
        """At or above every timestamp in this range. The next command gets a higher one."""
        self.busy_until = state.busy_until
        self.expiries = Expiries(self._tables.expiries, self.span, state.last_expiry)
        self.history_horizon = state.history_horizon
        self.outcome_horizon = state.outcome_horizon
        self.locks: LockTable[Part] = LockTable()
        for part in state.parts:
            self.locks.acquire(Part.load(part))
        self.records = Records(state.records)
        self.digests: dict[bytes, Digest] = {}
        """The latest ones, by id. They are no part of the replicated state."""

    def save(self) -> MachineState:
        """All that is not in the tables."""
        return MachineState(
            span=self.span.message(),
            clock=self.clock,
            history_horizon=self.history_horizon,
            outcome_horizon=self.outcome_horizon,
            parts=[part.save() for part in self.locks],
            records=self.records.values(),
            size=self.versions.size,
            busy_until=self.busy_until,
            frozen=self.frozen,
            last_expiry=self.expiries.last,
        )

    def rows(self) -> Iterator[tuple[str, bytes, bytes] | None]:
        """All that is in the tables. A None stands for work that found nothing, to allow pauses."""
        yield from self.versions.rows(self.span)
        yield from self._outcomes.rows(self.span, self.outcome_horizon)

    def apply(self, batch: Batch) -> list[Message | Exception]:
        if self.frozen:
            return [RangeChanged() for _ in batch.commands]
        if not self._expire(batch.stamp - 1):
            return [Postponed() for _ in batch.commands]
        self.history_horizon = max(self.history_horizon, batch.history_horizon)
        self.outcome_horizon = max(self.outcome_horizon, batch.outcome_horizon)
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
        if answers:
            self.busy_until = self.clock
        return answers

    def closed(self, promised: int = 0, span: Span | None = None) -> int:
        """Nothing more will commit at or below this, if no entry is stamped up to `promised`."""
        if (due := self.expiries.first_due(promised)) is not None:
            promised = due - 1
        parts = self.locks if span is None else self.locks.writers_in(span)
        return min([max(self.clock, promised), *(p.prepared_at - 1 for p in parts if p.intents)])

    def take_released(self) -> list[bytes]:
        """The transactions whose locks have gone since the last call."""
        released, self._released = self._released, []
        return released

    def check_locks(self, footprint: Footprint) -> None:
        for part in self.locks.conflicts(footprint):
            raise Blocked(part.id, part.age)

    def check_unchanged(self, reads: Reads, until: int) -> None:
        """Raise a conflict if anything in `reads` got a version after theirs, up to `until`."""
        check_unchanged(self.versions, self.history_horizon, reads, until)

    def _expire(self, now: int) -> bool:
        """Delete the keys that are due. False if there are more than one entry can take."""
        due = (row for row in self.expiries.due(now) if not self.locks.is_held(row[1]))
        page, earliest = list(islice(due, _EXPIRIES_PER_BATCH)), self.clock + 1
        for expires_at, key in page:
            self.clock = self.busy_until = max(earliest, expires_at)
            self.versions.write(key, None, self.clock, self.clock)
        return len(page) < _EXPIRIES_PER_BATCH

    def _write(self, write: Write) -> Outcome:
        request, anchor = identity_of(write), anchor_of(write)
        if not is_within(write, self.span):
            raise RangeChanged
        known = self._outcome_of(request, anchor)
        if known is not None:
            return known
        if write.HasField("bundle"):
            outcome = self._bundle(write.bundle)
        else:
            outcome = self._conclude(anchor, write.phase) if write.phase else self._atomic(write)
        # Failures too: a late copy of the request must not succeed after the client was told no.
        self._budget_bytes -= self._outcomes.remember(request, anchor, outcome)
        return outcome

    def _atomic(self, write: Write) -> Outcome:
        if self.locks.holders:
            self.check_locks(Footprint.of(write))
        try:
            evaluation = self._evaluate(write, enumerate(write.ops[:]))
        except Refused as refusal:
            return Outcome(failure=refusal.failure)
        if has_receipt(write):
            _add_to_receipt(evaluation.writes, write.ops[0].key, evaluation.results)
        self._install(evaluation.writes, evaluation.expiries, self.clock, self.clock)
        return Outcome(version=self.clock, results=evaluation.results)

    def _conclude(self, anchor: bytes, phase: Write.Phase) -> Outcome:
        """A client's decision. Recovery then carries it to the participants."""
        for opening in filter(is_undecided, self.records.external_at(anchor)):
            raise Blocked(opening.txn.id, opening.txn.age)  # it may be about to be held
        record = next(filter(is_held, self.records.external_at(anchor)), None)
        if record is None:
            message = "no transaction is prepared under that id; it may have been decided already"
            return Outcome(failure=Failure(code=Failure.CONDITION_FAILED, message=message))
        record.rolled_back = phase != Write.COMMIT
        record.version = 0 if record.rolled_back else record.held_at
        return Outcome(version=record.held_at)

    def _bundle(self, bundle: Bundle) -> Outcome:
        if bundle.size:
            admitted = bundles.admit(bundle, self.versions, self.locks, self.history_horizon)
            outcome = bundles.outcome_of(self.clock, bundle.size, admitted.skipped)
            self._install_members(admitted.writes, admitted.member_of, outcome.versions, self.clock)
        else:
            outcome = bundles.apply_single_keys(
                bundle, self.versions, self.locks, self.span, self.clock
            )
        self.clock = outcome.version
        return outcome

    def _prepare(self, prepare: Prepare) -> Vote:
        txn, key, span = prepare.txn, prepare.participant.key, Span.of(prepare.participant.span)
        if not self.span.covers(span):
            raise RangeChanged
        if part := self._part_at(txn.id, key):
            return part.vote
        if self._is_forgotten(txn.id) or self._outcomes.recall(txn.id, key) is not None:
            return Vote()
        is_anchor = prepare.HasField("record")
        if is_anchor and self._outcome_of(prepare.record.request, key) is not None:
            # The coordinator settles every failure, and so learns the real outcome.
            return Vote(failure=Failure(code=Failure.WITHDRAWN))
        namesakes = self.records.external_at(key) if is_anchor and txn.is_external else ()
        if any(is_undecided(record) or is_held(record) for record in namesakes):
            message = "a transaction is prepared under that id already; give each its own"
            return Vote(failure=Failure(code=Failure.INVALID_REQUEST, message=message))

        part = Part(
            txn.id, txn.age, Footprint(), span, txn.anchor, Vote(prepared_at=self.clock), {}, {}
        )
        part.is_external = txn.is_external
        try:
            if prepare.write.HasField("bundle"):
                self._prepare_bundle(prepare.write.bundle, part)
            else:
                self._prepare_ops(prepare, part)
        except Refused as refusal:
            return Vote(failure=refusal.failure)
        self.locks.acquire(part)
        self._budget_bytes -= INLINE_BYTES * len(part.intents) + part.vote.ByteSize()
        if is_anchor:
            self.records.open(prepare.record)
        return part.vote

    def _prepare_ops(self, prepare: Prepare, part: Part) -> None:
        wanted = Footprint.of(prepare.write)
        self.check_locks(wanted)
        ops = zip(prepare.positions[:], prepare.write.ops[:], strict=True)
        evaluation = self._evaluate(prepare.write, ops)
        part.intents, part.expiries = evaluation.writes, evaluation.expiries
        part.vote.results.extend(evaluation.results)
        # A range deletion has become intents. Holding its span as read keeps new keys out.
        part.footprint = Footprint(
            part.intents, wanted.reads, wanted.read_spans + wanted.write_spans
        )

    def _prepare_bundle(self, bundle: Bundle, part: Part) -> None:
        admitted = bundles.admit(bundle, self.versions, self.locks, self.history_horizon)
        part.intents, part.member_of = admitted.writes, admitted.member_of
        part.footprint = Footprint(admitted.writes, admitted.reads)
        part.vote.size = bundle.size
        part.vote.skipped.extend(admitted.skipped)
        self.clock += bundle.size  # the members' versions follow the highest prepare time

    def _probe(self, probe: Probe) -> Vote:
        self._check_holds(probe.key)
        part = self._part_at(probe.txn_id, probe.key)
        if part is None:
            self._shut_out(probe.txn_id, probe.key, 0)
        vote = Vote(record=self.records.get(probe.txn_id))
        if part is not None:
            vote.MergeFrom(part.vote)
        return vote

    def _decide(self, decide: Decide) -> Verdict:
        txn = decide.txn
        self._check_holds(txn.anchor)
        verdict, record = Verdict(resolved=self.span.message()), self.records.get(txn.id)
        if record is not None:
            if is_undecided(record):
                self._close(record, decide.outcome)
            if is_held(record):
                return Verdict(held=True)
            verdict.version = record.version
            verdict.versions.extend(record.versions)
        elif self._is_forgotten(txn.id):
            verdict.forgotten = True
        elif earlier := self._outcomes.recall(txn.id, txn.anchor):
            verdict.version = earlier.version
        self._finish(txn.id, txn.anchor, verdict.version, verdict.versions)
        return verdict

    def _resolve(self, resolve: Resolve) -> Done:
        if not self.span.covers(Span.of(resolve.span)):
            raise RangeChanged
        self._finish(resolve.txn_id, resolve.span.start, resolve.version, resolve.versions)
        return Done()

    def _forget(self, forget: Forget) -> Done:
        for txn_id in forget.txn_ids[:]:
            self.records.pop(txn_id, None)  # one that has moved is left to recovery
        return Done()

    def _settle(self, settle: Settle) -> Outcome:
        self._check_holds(settle.anchor)
        outcome = self._outcome_of(settle.request, settle.anchor)
        if outcome is None:
            outcome = Outcome(failure=settle.failure)
            self._outcomes.remember(settle.request, settle.anchor, outcome)
        return outcome

    def _compute_digest(self, compute_digest: ComputeDigest) -> Done:
        state = self.save().SerializeToString(deterministic=True)
        locked = [key for part in self.locks for key in part.intents]
        self.digests = dict(list(self.digests.items())[-_DIGESTS_KEPT:])
        if compute_digest.id not in self.digests:
            self.digests[compute_digest.id] = Digest(
                self.versions, self.span, self.clock, state, locked
            )
        return Done()

    def _outcome_of(self, request: bytes, anchor: bytes) -> Outcome | None:
        if attempt := self.records.undecided.get(request):
            raise Blocked(attempt.id, attempt.age)
        if self._is_forgotten(request):
            return Outcome(failure=_EXPIRED)
        return self._outcomes.recall(request, anchor)

    def _evaluate(self, write: Write, ops: Iterable[tuple[int, Op]]) -> Evaluation:
        if write.HasField("reads"):
            self.check_unchanged(write.reads, self.clock)
        evaluation = Evaluation(self.versions, self.clock)
        evaluation.run(ops)
        return evaluation

    def _install(
        self,
        writes: dict[bytes, bytes | None],
        expiries: dict[bytes, int],
        version: int,
        prepared_at: int,
    ) -> None:
        self._budget_bytes -= INLINE_BYTES * len(writes)
        for key, value in writes.items():
            expires_at = expiries.get(key, 0)
            self.versions.write(
                queues.stamped(key, version), value, version, prepared_at, expires_at
            )
            if expires_at:
                self.expiries.note(expires_at)

    def _install_members(
        self,
        writes: dict[bytes, bytes | None],
        member_of: dict[bytes, int],
        versions: Sequence[int],
        prepared_at: int,
    ) -> None:
        versions = versions[:]
        for key, value in writes.items():
            if version := versions[member_of[key]]:
                self.versions.write(key, value, version, prepared_at)

    def _close(self, record: Record, outcome: Outcome) -> None:
        del self.records.undecided[record.request]
        if outcome.version and record.txn.is_external:
            record.held_at = outcome.version
            self._outcomes.remember(record.request, record.txn.anchor, outcome)
        elif outcome.version:
            record.version = outcome.version
            record.versions.extend(outcome.versions)
            self._outcomes.remember(record.request, record.txn.anchor, outcome)
            if record.has_receipt and (part := self._part_at(record.txn.id, record.txn.anchor)):
                _add_to_receipt(part.intents, record.txn.anchor, outcome.results)
        else:
            del self.records[record.txn.id]

    def _finish(self, txn_id: bytes, key: bytes, version: int, versions: Sequence[int]) -> None:
        # What the transaction read must not be overwritten at or below its version.
        self.clock = max(self.clock, version)
        parts = self.locks.release(txn_id)
        if not parts:
            self._shut_out(txn_id, key, version)
            return
        for part in parts:
            if version and part.vote.size:
                self._install_members(part.intents, part.member_of, versions, part.prepared_at)
            elif version:
                self._install(part.intents, part.expiries, version, part.prepared_at)
        outcome = Outcome(version=version)
        for place in {key, *[part.span.start for part in parts]}:
            self._outcomes.remember(txn_id, place, outcome)
        self._released.append(txn_id)

    def _shut_out(self, txn_id: bytes, key: bytes, version: int) -> None:
        """Make sure that no prepare still on its way succeeds here."""
        if self._outcomes.recall(txn_id, key) is None:
            self._outcomes.remember(txn_id, key, Outcome(version=version))

    def _part_at(self, txn_id: bytes, key: bytes) -> Part | None:
        for part in self.locks.holders.get(txn_id, ()):
            if part.span.holds(key):
                return part
        return None

    def _is_forgotten(self, identity: bytes) -> bool:
        return issue_time(identity) < self.outcome_horizon

    def _check_holds(self, key: bytes) -> None:
        if not self.span.holds(key):
            raise RangeChanged


def _add_to_receipt(
    writes: dict[bytes, bytes | None], key: bytes, results: Iterable[Result]
) -> None:
    writes[key] = (writes[key] or b"") + Receipt(results=results).SerializeToString()
