"""What is stored of one saga. The names of `Record`'s fields are the keys of the stored JSON.

Times are versions: nanoseconds by the cluster's clock.
"""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from kvstore.client import arguments
from kvstore.client.transactions.buffer import Step
from kvstore.client.transactions.transaction import Transaction
from kvstore.client.values import Entry
from kvstore.errors import InvalidRequest
from kvstore.protocol.keyspace import SYSTEM
from txn import limits
from txn.v1.data_pb2 import Op

DEAD_TOPIC = "saga.dead"
IRREVERSIBLE = " (irreversible)"
"""Follows such a step's name in an outline."""
RECORDS = SYSTEM + b"saga\0"
CANCELLATIONS = SYSTEM + b"saga-cancel\0"
_LOCKS = SYSTEM + b"saga-lock\0"

_MOMENTS_KEPT = 100
_FIRST_MOMENTS_KEPT = 20
_LONGEST_DETAIL = 500
DATA_BYTES = limits.MIB
"""The limit on a saga's input and results together."""


class State(StrEnum):
    RUNNING = "running"
    COMPLETED = "completed"
    COMPENSATING = "compensating"
    COMPENSATED = "compensated"
    STUCK = "stuck"


class Moment(NamedTuple):
    at: int
    what: str
    step: str = ""
    attempt: int = 0
    detail: str = ""


@dataclass
class Record:
    type: str
    id: str
    input: Any
    outline: list[str]
    """Its steps as they were defined when it started."""
    undoable: list[str]
    """Those of them that had a compensation."""
    deadline_ns: int
    retention_ns: int
    locks: list[str]
    state: State = State.RUNNING
    results: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    timeline: list[Moment] = field(default_factory=list)
    started_at: int = 0
    ended_at: int = 0

    position: int = 0
    """The step that is to be done, or undone."""
    is_touched: bool = False
    """That step may have taken effect."""
    is_in_flight: bool = False
    is_past_return: bool = False
    """It is past its pivot: an irreversible step has completed."""
    is_cancelled: bool = False
    has_locks: bool = False
    failures: int = 0
    interruptions: int = 0
    retry_at: int = 0
    stuck_while: State | None = None
    owner: str = ""
    turn: int = 0
    """Counts workers' writes, so that a worker can tell whether its last one was applied."""

    @property
    def has_ended(self) -> bool:
        return self.state in (State.COMPLETED, State.COMPENSATED)

    @property
    def is_at_rest(self) -> bool:
        return self.has_ended or self.state is State.STUCK

    @property
    def needs_locks(self) -> bool:
        return bool(self.locks) and not self.has_locks

    @property
    def shape(self) -> str:
        return shape_of(self.outline, self.undoable)

    @property
    def key(self) -> bytes:
        return RECORDS + name_of(self.type, self.id)

    @property
    def step_name(self) -> str:
        return self.outline[self.position].removesuffix(IRREVERSIBLE)

    @property
    def call_name(self) -> str:
        """The step or the compensation that is to be called, for messages."""
        return ("" if self.state is State.RUNNING else "the compensation of ") + self.step_name

    def note(self, at: int, what: str, step: str = "", attempt: int = 0, detail: str = "") -> None:
        self.timeline.append(Moment(at, what, step, attempt, detail[:_LONGEST_DETAIL]))
        if len(self.timeline) > _MOMENTS_KEPT:
            del self.timeline[_FIRST_MOMENTS_KEPT]

    def move(self, by: int) -> None:
        """To a step, or a compensation, that has had no attempt yet."""
        self.position += by
        self.is_touched = self.is_in_flight = False
        self.failures = self.interruptions = self.retry_at = 0

    def end(self, at: int, state: State) -> None:
        self.state, self.ended_at = state, at
        self.note(at, "ended", detail=state)

    def copy(self) -> "Record":
        copy = Record(**vars(self))
        copy.results, copy.timeline = dict(self.results), list(self.timeline)
        return copy

    def encode(self) -> bytes:
        return json.dumps(vars(self), separators=(",", ":")).encode()

    @staticmethod
    def of(entry: Entry) -> "Record":
        record = Record(**json.loads(entry.value or b""))
        record.state = State(record.state)
        record.stuck_while = record.stuck_while and State(record.stuck_while)
        record.timeline = [Moment(*moment) for moment in record.timeline]
        record.started_at = record.started_at or entry.version
        return record


def text(given: object, what: str) -> str:
    if not isinstance(given, str):
        raise InvalidRequest(f"a {what} must be a str, not {type(given).__name__}")
    arguments.name(given, what)
    return given


def shape_of(outline: list[str], undoable: list[str]) -> str:
    """What a worker and a stored saga must agree on."""
    return f"the steps {outline} with compensations for {undoable}"


def name_of(type: str, id: str) -> bytes:
    return type_prefix(type) + text(id, "saga id").encode()


def type_prefix(type: str) -> bytes:
    """The type comes first in each of a saga's keys, because rights are given by type."""
    return text(type, "saga's name").encode() + b"\0"


def lock_key(resource: str) -> bytes:
    return _LOCKS + text(resource, "resource name").encode()


def add_writes(tx: Transaction, *ops: Op) -> None:
    for op in ops:
        tx.attempt.writes.add(op.key, Step.of(op))


def as_json(value: object, what: str, room: int = DATA_BYTES) -> Any:
    """The value as it will be read back."""
    try:
        encoded = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidRequest(f"{what} must fit in JSON: {error}") from None
    if len(encoded) > room:
        raise InvalidRequest(f"{what} is too big; a saga holds 1 MiB of input and results")
    return json.loads(encoded)
