"""The state of a range, cut in two or joined with its neighbour's.

Versions and remembered outcomes lie in tables that all of a node's ranges share, so they need not
move. Locks follow their keys, and transaction records their anchors.
"""

from collections.abc import Iterator
from itertools import compress

from txn.spans import Span
from txn.v1.commands_pb2 import MachineState, PreparedPart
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
        parts=[*left.parts, *right.parts],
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
        parts=_parts_within(state, span),
        records=[record for record in state.records if span.holds(record.txn.anchor)],
        busy_until=state.busy_until,
        last_expiry=state.last_expiry,
    )


def _parts_within(state: MachineState, span: Span) -> Iterator[PreparedPart]:
    """A piece with no lock in it is kept too: it may be where the vote is asked for."""
    for part in state.parts:
        if span.overlaps(Span.of(part.span)):
            is_kept = [span.holds(intent.key) for intent in part.intents]
            read_spans = [span.clip(Span.of(read)) for read in part.reads.spans]
            yield PreparedPart(
                txn=part.txn,
                span=span.clip(Span.of(part.span)).message(),
                vote=part.vote,
                intents=compress(part.intents, is_kept),
                members=compress(part.members, is_kept),
                reads=Reads(
                    keys=filter(span.holds, part.reads.keys),
                    spans=[read.message() for read in read_spans if not read.is_empty],
                ),
            )
