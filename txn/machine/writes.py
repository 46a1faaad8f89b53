"""Writes within one range, which commit in one phase. A repeated request gets its first outcome."""

from txn import bundles
from txn.errors import RangeChanged, Refused
from txn.evaluate import add_to_receipt
from txn.locks import Footprint
from txn.machine.state import RangeState
from txn.plan import anchor_of, has_receipt, is_within
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Settle
from txn.v1.data_pb2 import Bundle, Outcome, Write


class Writes:
    def __init__(self, state: RangeState) -> None:
        self._state = state

    def write(self, write: Write) -> Outcome:
        state, request, anchor = self._state, identity_of(write), anchor_of(write)
        if not is_within(write, state.span):
            raise RangeChanged
        if (known := state.outcome_of(request, anchor)) is not None:
            return known
        if write.HasField("bundle"):
            outcome = self._apply_bundle(write.bundle)
        elif write.phase:
            outcome = state.records.decide_external(anchor, write.phase)
        else:
            outcome = self._apply_ops(write)
        # Failures too: a late copy of the request must not succeed after the client was told no.
        state.budget_bytes -= state.outcomes.put(request, anchor, outcome)
        return outcome

    def settle(self, settle: Settle) -> Outcome:
        """Make a request fail for good, unless it has an outcome already."""
        self._state.check_holds(settle.anchor)
        if (outcome := self._state.outcome_of(settle.request, settle.anchor)) is None:
            outcome = Outcome(failure=settle.failure)
            self._state.outcomes.put(settle.request, settle.anchor, outcome)
        return outcome

    def _apply_ops(self, write: Write) -> Outcome:
        state = self._state
        if state.locks.holders:
            state.check_locks(Footprint.of(write))
        try:
            evaluation = state.evaluate(write, enumerate(write.ops[:]))
        except Refused as refusal:
            return Outcome(failure=refusal.failure)
        if has_receipt(write):
            add_to_receipt(evaluation.writes, write.ops[0].key, evaluation.results)
        state.commit(evaluation.writes, evaluation.expiries, state.clock, state.clock)
        return Outcome(version=state.clock, results=evaluation.results)

    def _apply_bundle(self, bundle: Bundle) -> Outcome:
        state, now = self._state, self._state.clock
        if bundle.size:
            admitted = bundles.admit(bundle, state.versions, state.locks, state.history_horizon)
            outcome = bundles.outcome_of(now, bundle.size, admitted.skipped)
            state.commit_members(admitted.writes, admitted.member_of, outcome.versions, now)
        else:
            outcome = bundles.apply_single_keys(
                bundle, state.versions, state.locks, state.span, now
            )
        state.clock = outcome.version
        return outcome
