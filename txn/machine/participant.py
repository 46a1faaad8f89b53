"""A range's side of two-phase commit. Only the anchor's range gets Decide and Forget."""

from collections.abc import Sequence

from txn import bundles
from txn.errors import Refused
from txn.evaluate import add_to_receipt
from txn.locks import Footprint
from txn.machine.prepared import PreparedTxn
from txn.machine.records import is_held, is_undecided
from txn.machine.state import RangeState
from txn.spans import Span
from txn.store.mvcc import INLINE_BYTES
from txn.v1.commands_pb2 import (
    Decide,
    Decision,
    Done,
    Forget,
    Prepare,
    Probe,
    Record,
    Resolve,
    Vote,
)
from txn.v1.data_pb2 import Bundle, Failure, Outcome


class Participant:
    def __init__(self, state: RangeState) -> None:
        self._state = state
        self.released: list[bytes] = []

    def prepare(self, prepare: Prepare) -> Vote:
        state = self._state
        txn, key, span = prepare.txn, prepare.participant.key, Span.of(prepare.participant.span)
        state.check_covers(span)
        if prepared := state.locks.holder_at(txn.id, key):
            return prepared.vote
        if state.is_forgotten(txn.id) or state.outcomes.get(txn.id, key) is not None:
            return Vote()
        is_anchor = prepare.HasField("record")
        if is_anchor and state.outcome_of(prepare.record.request, key) is not None:
            # The coordinator settles every failure, and so learns the real outcome.
            return Vote(failure=Failure(code=Failure.WITHDRAWN))
        same_id = state.records.external_at(key) if is_anchor and txn.is_external else ()
        if any(is_undecided(record) or is_held(record) for record in same_id):
            message = "a transaction is prepared under that id already; give each its own"
            return Vote(failure=Failure(code=Failure.INVALID_REQUEST, message=message))

        prepared = PreparedTxn.of(txn, span, Vote(prepared_at=state.clock))
        try:
            if prepare.write.HasField("bundle"):
                self._prepare_bundle(prepare.write.bundle, prepared)
            else:
                self._prepare_ops(prepare, prepared)
        except Refused as refusal:
            return Vote(failure=refusal.failure)
        state.locks.acquire(prepared)
        state.budget_bytes -= INLINE_BYTES * len(prepared.intents) + prepared.vote.ByteSize()
        if is_anchor:
            state.records.open(prepare.record)
        return prepared.vote

    def probe(self, probe: Probe) -> Vote:
        self._state.check_holds(probe.key)
        vote = Vote(record=self._state.records.get(probe.txn_id))
        if prepared := self._state.locks.holder_at(probe.txn_id, probe.key):
            vote.MergeFrom(prepared.vote)
        else:
            self._prevent_prepare(probe.txn_id, probe.key, 0)
        return vote

    def decide(self, decide: Decide) -> Decision:
        state, txn = self._state, decide.txn
        state.check_holds(txn.anchor)
        decision = Decision(resolved=state.span.message())
        if (record := state.records.get(txn.id)) is not None:
            if is_undecided(record):
                self._record_outcome(record, decide.outcome)
            if is_held(record):
                return Decision(held=True)
            decision.version = record.version
            decision.versions.extend(record.versions)
        elif state.is_forgotten(txn.id):
            decision.forgotten = True
        elif earlier := state.outcomes.get(txn.id, txn.anchor):
            decision.version = earlier.version
        self._resolve(txn.id, txn.anchor, decision.version, decision.versions)
        return decision

    def resolve(self, resolve: Resolve) -> Done:
        self._state.check_covers(Span.of(resolve.span))
        self._resolve(resolve.txn_id, resolve.span.start, resolve.version, resolve.versions)
        return Done()

    def forget(self, forget: Forget) -> Done:
        for txn_id in forget.txn_ids[:]:
            self._state.records.pop(txn_id, None)  # one that has moved is left to recovery
        return Done()

    def _prepare_ops(self, prepare: Prepare, prepared: PreparedTxn) -> None:
        wanted = Footprint.of(prepare.write)
        self._state.check_locks(wanted)
        ops = zip(prepare.positions[:], prepare.write.ops[:], strict=True)
        evaluation = self._state.evaluate(prepare.write, ops)
        prepared.intents, prepared.expiries = evaluation.writes, evaluation.expiries
        prepared.vote.results.extend(evaluation.results)
        # A range deletion has become intents. Holding its span as read keeps new keys out.
        read_spans = wanted.read_spans + wanted.write_spans
        prepared.footprint = Footprint(prepared.intents, wanted.reads, read_spans)

    def _prepare_bundle(self, bundle: Bundle, prepared: PreparedTxn) -> None:
        state = self._state
        admitted = bundles.admit(bundle, state.versions, state.locks, state.history_horizon)
        prepared.intents, prepared.member_of = admitted.writes, admitted.member_of
        prepared.footprint = Footprint(admitted.writes, admitted.reads)
        prepared.vote.size = bundle.size
        prepared.vote.skipped.extend(admitted.skipped)
        state.clock += bundle.size  # the members' versions follow the highest prepare time

    def _record_outcome(self, record: Record, outcome: Outcome) -> None:
        state, id, anchor = self._state, record.txn.id, record.txn.anchor
        state.records.decide(record, outcome)
        if outcome.version:
            state.outcomes.put(record.request, anchor, outcome)
        if record.version and record.has_receipt and (own := state.locks.holder_at(id, anchor)):
            add_to_receipt(own.intents, anchor, outcome.results)

    def _resolve(self, txn_id: bytes, key: bytes, version: int, versions: Sequence[int]) -> None:
        state = self._state
        # What the transaction read must not be overwritten at or below its version.
        state.clock = max(state.clock, version)
        if not (holders := state.locks.release(txn_id)):
            self._prevent_prepare(txn_id, key, version)
            return
        for holder in holders:
            if version and holder.vote.size:
                state.commit_members(holder.intents, holder.member_of, versions, holder.prepared_at)
            elif version:
                state.commit(holder.intents, holder.expiries, version, holder.prepared_at)
        outcome = Outcome(version=version)
        for place in {key, *[holder.span.start for holder in holders]}:
            state.outcomes.put(txn_id, place, outcome)
        self.released.append(txn_id)

    def _prevent_prepare(self, txn_id: bytes, key: bytes, version: int) -> None:
        """Make sure that no prepare still on its way succeeds here."""
        if self._state.outcomes.get(txn_id, key) is None:
            self._state.outcomes.put(txn_id, key, Outcome(version=version))
