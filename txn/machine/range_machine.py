"""The state machine of one range. Given the same log, every replica reaches the same state.

A command ends in one of two ways. It has an answer, which may be a failure. Or it raises Blocked,
RangeChanged or Postponed before it has changed anything, and the leader decides what to do next.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any

from google.protobuf.message import Message

from txn import limits
from txn.errors import Blocked, Postponed, RangeChanged
from txn.machine.digests import Digests
from txn.machine.participant import Participant
from txn.machine.state import RangeState
from txn.machine.writes import Writes
from txn.store.tables import Tables
from txn.v1.commands_pb2 import Batch, MachineState

_BATCH_BUDGET_BYTES = 32 * limits.MIB
"""A small command can have a big effect. This bounds the memory that one log entry can claim."""

_EXPIRIES_PER_BATCH = 2000


class RangeMachine(RangeState):
    def __init__(self, tables: Tables, saved: MachineState) -> None:
        super().__init__(tables, saved)
        self.digests = Digests(self)
        self._participant = participant = Participant(self)
        writes = Writes(self)
        self._handlers: dict[str, Callable[[Any], Message]] = {
            "write": writes.write,
            "settle": writes.settle,
            "prepare": participant.prepare,
            "probe": participant.probe,
            "decide": participant.decide,
            "resolve": participant.resolve,
            "forget": participant.forget,
            "compute_digest": self.digests.compute,
        }

    def reload(self, saved: MachineState) -> None:
        """Go on from the state that a split or a merge has left."""
        self._participant.released += self.locks.holders  # their waiters must look again
        self.digests.clear()
        self._load(saved)

    def apply(self, batch: Batch) -> list[Message | Exception]:
        if self.frozen:
            return [RangeChanged() for _ in batch.commands]
        if not self._delete_expired(batch.stamp - 1):
            return [Postponed() for _ in batch.commands]
        self.history_horizon = max(self.history_horizon, batch.history_horizon)
        self.outcome_horizon = max(self.outcome_horizon, batch.outcome_horizon)
        self.budget_bytes = _BATCH_BUDGET_BYTES
        answers: list[Message | Exception] = []
        self.clock = max(self.clock, batch.stamp - 1)
        for command in batch.commands[:]:
            self.clock += 1
            kind = command.WhichOneof("kind")
            try:
                if self.budget_bytes <= 0:
                    raise Postponed
                answers.append(self._handlers[kind](getattr(command, kind)))
            except (Blocked, RangeChanged, Postponed) as reason:
                answers.append(reason.with_traceback(None))
        if answers:
            self.busy_until = self.clock
        return answers

    def take_released(self) -> list[bytes]:
        """The transactions whose locks have gone since the last call."""
        released, self._participant.released = self._participant.released, []
        return released

    def _delete_expired(self, now: int) -> bool:
        """False if more keys are due than one entry can take."""
        due = (row for row in self.expiries.due(now) if not self.locks.is_held(row[1]))
        page, earliest = list(islice(due, _EXPIRIES_PER_BATCH)), self.clock + 1
        for expires_at, key in page:
            self.clock = self.busy_until = max(earliest, expires_at)
            self.versions.write(key, None, self.clock, self.clock)
        return len(page) < _EXPIRIES_PER_BATCH
