"""How a saga's record moves on. These are all the rules, and there is no I/O in them.

RUNNING -----------------------------------------------> COMPLETED
  |  |  a failure, the deadline or a cancellation
  |  +-------------------------------> COMPENSATING ---> COMPENSATED
  |  it can go neither on nor back          |  a compensation keeps failing
  +-------------------------> STUCK <-------+
"""

from random import Random

from kvstore.saga.definition import Action, Saga, Step
from kvstore.saga.record import Record, State
from txn.clock import SECOND

_LONGEST_BACKOFF_SECONDS = 30
_MOST_INTERRUPTIONS = 10


class Course:
    def __init__(self, saga: Saga, record: Record, now: int) -> None:
        self._steps = saga.steps
        self.record = record
        self._now = now

    @property
    def step(self) -> Step:
        return self._steps[self.record.position]

    @property
    def action(self) -> Action:
        undo = self.step.undo if self.record.state is State.COMPENSATING else None
        return undo or self.step.action

    @property
    def can_turn_back(self) -> bool:
        """An irreversible step that may have taken effect is as good as done."""
        record = self.record
        is_going_on = record.state is State.RUNNING and not record.is_past_return
        return is_going_on and not (self.step.irreversible and record.is_touched)

    @property
    def reason_to_turn_back(self) -> str | None:
        record = self.record
        if record.is_cancelled:
            return "it was cancelled"
        is_late = record.deadline_ns and self._now >= record.started_at + record.deadline_ns
        return "its deadline passed" if is_late else None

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
            self._move(+1)
        else:
            self._note("compensated")
            self._move(-1)

    def fail(self, error: str, *, is_final: bool, random: Random) -> None:
        record, action = self.record, self.action
        self._note("failed", error)
        record.is_in_flight = False
        record.failures += 1
        is_endless = record.state is State.RUNNING and record.is_past_return
        if not is_final and (record.failures < action.attempts or is_endless):
            longest = min(
                action.backoff * 2 ** min(record.failures - 1, 30), _LONGEST_BACKOFF_SECONDS
            )
            record.retry_at = self._now + round(random.uniform(0.5, 1) * longest * SECOND)
        elif record.state is State.COMPENSATING:
            self._stick(f"the compensation of {self.step.name} failed: {error}")
        elif self.can_turn_back or (is_final and not record.is_past_return):
            self._turn_back(f"{self.step.name} failed: {error}")
        else:
            self._stick(f"{self.step.name} failed, and the saga cannot be undone: {error}")

    def interrupt(self, why: str, random: Random) -> None:
        """The attempt was cut short. That is no fault of the step's, unless it keeps happening."""
        record = self.record
        record.interruptions += 1
        if record.interruptions >= _MOST_INTERRUPTIONS:
            self.fail(f"{why}, again and again", is_final=False, random=random)
        else:
            self._note("interrupted", why)
            record.is_in_flight = False

    def settle(self) -> None:
        """Take the transitions that need no call."""
        record = self.record
        if record.state is State.RUNNING and record.position == len(self._steps):
            if record.is_cancelled and not record.is_past_return:
                self._turn_back("it was cancelled")
            else:
                self._end(State.COMPLETED)
        elif (
            not record.is_in_flight and self.can_turn_back and (reason := self.reason_to_turn_back)
        ):
            self._turn_back(reason)
        while record.state is State.COMPENSATING and (record.position < 0 or not self.step.undo):
            if record.position < 0:
                self._end(State.COMPENSATED)
            else:
                self._move(-1)

    def _turn_back(self, reason: str) -> None:
        record = self.record
        record.state, record.error = State.COMPENSATING, reason
        record.note(self._now, "turned back", detail=reason)
        self._move(0 if record.is_touched else -1)

    def _move(self, by: int) -> None:
        record = self.record
        record.position += by
        record.is_touched = record.is_in_flight = False
        record.failures = record.interruptions = record.retry_at = 0

    def _stick(self, reason: str) -> None:
        record = self.record
        record.state, record.stuck_while, record.error = State.STUCK, record.state, reason
        record.note(self._now, "stuck", detail=reason)

    def _end(self, state: State) -> None:
        self.record.state, self.record.ended_at = state, self._now
        self.record.note(self._now, "ended", detail=state)

    def _note(self, what: str, detail: str = "") -> None:
        self.record.note(self._now, what, self.step.name, self.record.failures + 1, detail)
