"""How a saga's record changes as attempts begin, succeed and fail. There is no I/O here.

RUNNING -----------------------------------------------> COMPLETED
  |  |  a failure, the deadline or a cancellation
  |  +-------------------------------> COMPENSATING ---> COMPENSATED
  |  it can neither go on nor be undone     |  a compensation keeps failing
  +-------------------------> STUCK <-------+
"""

from random import Random

from kvstore.saga.compensation import Compensation
from kvstore.saga.definition import Action, Saga, Step
from kvstore.saga.record import Record, State
from txn.clock import SECOND

_LONGEST_BACKOFF_SECONDS = 30
_MOST_INTERRUPTIONS = 10


class Transitions:
    def __init__(self, saga: Saga, record: Record, now: int, random: Random) -> None:
        self._steps, self._now, self._random = saga.steps, now, random
        self.record = record
        self.compensation = Compensation(saga, record, now)

    @property
    def step(self) -> Step:
        return self._steps[self.record.position]

    @property
    def action(self) -> Action:
        undo = self.step.undo if self.record.state is State.COMPENSATING else None
        return undo or self.step.action

    def take_locks(self) -> None:
        if self.compensation.reason is None:
            self.record.has_locks = True
            self.record.note(self._now, "locked", detail=", ".join(self.record.locks))

    def begin(self) -> None:
        record = self.record
        record.is_in_flight, record.retry_at = True, 0
        if record.state is State.RUNNING and not self.action.transactional:
            record.is_touched = True
        self._note("began" if record.state is State.RUNNING else "began to compensate")

    def succeed(self, result: object) -> None:
        record = self.record
        if record.state is State.RUNNING:
            self._note("completed")
            record.results[self.step.name] = result
            record.is_past_return |= self.step.irreversible
            record.move(+1)
        else:
            self._note("compensated")
            record.move(-1)

    def fail(self, error: str, *, is_final: bool) -> None:
        record, action = self.record, self.action
        self._note("failed", error)
        record.is_in_flight = False
        record.failures += 1
        is_endless = record.state is State.RUNNING and record.is_past_return
        if not is_final and (record.failures < action.attempts or is_endless):
            doubled = action.backoff * 2 ** min(record.failures - 1, 30)
            longest = min(doubled, _LONGEST_BACKOFF_SECONDS)
            record.retry_at = self._now + round(self._random.uniform(0.5, 1) * longest * SECOND)
        elif record.state is State.COMPENSATING:
            self._mark_stuck(f"the compensation of {self.step.name} failed: {error}")
        elif self.compensation.is_possible or (is_final and not record.is_past_return):
            self.compensation.start(f"{self.step.name} failed: {error}")
        else:
            self._mark_stuck(f"{self.step.name} failed, and the saga cannot be undone: {error}")

    def interrupt(self, why: str) -> None:
        """The attempt was cut short. That counts as a failure only if it keeps happening."""
        record = self.record
        record.interruptions += 1
        if record.interruptions >= _MOST_INTERRUPTIONS:
            self.fail(f"{why}, again and again", is_final=False)
        else:
            self._note("interrupted", why)
            record.is_in_flight = False

    def settle(self) -> None:
        """Takes the transitions that need no call of a step or a compensation."""
        record = self.record
        if record.state is State.RUNNING and record.position == len(self._steps):
            if record.is_cancelled and not record.is_past_return:
                self.compensation.start("it was cancelled")
            else:
                record.end(self._now, State.COMPLETED)
        self.compensation.advance()

    def _mark_stuck(self, reason: str) -> None:
        record = self.record
        record.state, record.stuck_while, record.error = State.STUCK, record.state, reason
        record.note(self._now, "stuck", detail=reason)

    def _note(self, what: str, detail: str = "") -> None:
        self.record.note(self._now, what, self.step.name, self.record.failures + 1, detail)
