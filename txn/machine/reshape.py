"""The state of a range, cut in two or joined with its neighbour's.

Versions and outcomes lie in tables that all of a node's ranges share, so they need not move.
Locks follow their keys, and transaction records their anchors.
"""

from collections.abc import Iterator
from itertools import compress

from txn.spans import Span
from txn.v1.commands_pb2 import MachineState, PreparedTxnState
from txn.v1.data_pb2 import Reads


def split(state: MachineState, key: bytes, left_size: int) -> tuple[MachineState, MachineState]:
    left = _within(state, Span(state.span.start, key))
    right = _within(state, Span(key, state.span.end))
    left.size, right.size = left_size, state.size - left_size
    return left, right


def merge(left: MachineState, right: MachineState) -> MachineState:
    assert left.span.end == right.span.start and right.frozen
    return MachineState(
        span=Span(left.span.start, right.span.end).message(),
        clock=max(left.clock, right.clock),
        history_horizon=max(left.history_horizon, right.history_horizon),
        outcome_horizon=max(left.outcome_horizon, right.outcome_horizon),
        prepared=[*left.prepared, *right.prepared],
        records=[*left.records, *right.records],
        size=left.size + right.size,
        busy_until=max(left.busy_until, right.busy_until),
        last_expiry=max(left.last_expiry, right.last_expiry),
    )


def _within(state: MachineState, span: Span) -> MachineState:
    return MachineState(
        span=span.message(),
        clock=state.clock,
        history_horizon=state.history_horizon,
        outcome_horizon=state.outcome_horizon,
        prepared=_prepared_within(state, span),
        records=[record for record in state.records if span.holds(record.txn.anchor)],
        busy_until=state.busy_until,
        last_expiry=state.last_expiry,
    )


def _prepared_within(state: MachineState, span: Span) -> Iterator[PreparedTxnState]:
    """A piece with no lock in it is kept too: it may be where the vote is asked for."""
    for saved in state.prepared:
        if span.overlaps(Span.of(saved.span)):
            is_kept = [span.holds(intent.key) for intent in saved.intents]
            read_spans = [span.clip(Span.of(read)) for read in saved.reads.spans]
            yield PreparedTxnState(
                txn=saved.txn,
                span=span.clip(Span.of(saved.span)).message(),
                vote=saved.vote,
                intents=compress(saved.intents, is_kept),
                members=compress(saved.members, is_kept),
                reads=Reads(
                    keys=filter(span.holds, saved.reads.keys),
                    spans=[read.message() for read in read_spans if not read.is_empty],
                ),
            )
