"""Compensating a saga: when it can be and when it must be, and which step is undone next.

Compensations run in reverse order. They are called, retried and recorded as steps are.
"""

from kvstore.saga.definition import Saga
from kvstore.saga.record import Record, State


class Compensation:
    def __init__(self, saga: Saga, record: Record, now: int) -> None:
        self._steps, self._record, self._now = saga.steps, record, now

    @property
    def is_possible(self) -> bool:
        """An irreversible step that may have taken effect counts as completed."""
        record = self._record
        is_before_pivot = record.state is State.RUNNING and not record.is_past_return
        return is_before_pivot and not (
            self._steps[record.position].irreversible and record.is_touched
        )

    @property
    def reason(self) -> str | None:
        """Why the saga should be compensated though no step has failed, if it should."""
        record = self._record
        if record.is_cancelled:
            return "it was cancelled"
        is_late = record.deadline_ns and self._now >= record.started_at + record.deadline_ns
        return "its deadline passed" if is_late else None

    def start(self, reason: str) -> None:
        """The current step is compensated too, if it may have taken effect."""
        record = self._record
        record.state, record.error = State.COMPENSATING, reason
        record.note(self._now, "turned back", detail=reason)
        record.move(0 if record.is_touched else -1)

    def advance(self) -> None:
        """Starts if that is due, skips steps that have no compensation, and ends after the last."""
        record = self._record
        if not record.is_in_flight and self.is_possible and (reason := self.reason):
            self.start(reason)
        while record.state is State.COMPENSATING:
            if record.position < 0:
                record.end(self._now, State.COMPENSATED)
            elif self._steps[record.position].undo:
                return
            else:
                record.move(-1)
