"""Decides when a busy client's calls leave.

A message costs as much as dozens of calls, and each one sets off more between the nodes. If calls
left as soon as possible, batches would keep shrinking: every response frees a few callers, whose
next calls go to different nodes. So while many calls are unanswered, new ones are held until they
far outnumber those, and then leave together. A client with few calls in flight never waits.

Transactions alternate between reading and committing. A few that are out of step would cost a whole
commit of their own every time, so they are held back once, which puts them in step with the rest.
"""

import asyncio

_FEW = 16
_MAJORITY = 3
"""Calls leave once this many are waiting for each that is unanswered."""
_MAX_HOLD_SECONDS = 0.05


class CallGroup:
    """Calls that are held, and will leave together."""

    __slots__ = ("admitted", "calls", "has_waited", "phase")

    def __init__(self, phase: str) -> None:
        self.admitted: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self.calls = 0
        self.has_waited = False
        self.phase = phase
        """Whether their transactions "read" or "commit". Empty for other calls."""


class Pacer:
    def __init__(self) -> None:
        self._held = self._unanswered = 0
        self._groups: list[CallGroup] = []
        self._epoch = 0
        """Calls of earlier epochs were slow, and nobody waits for them any more."""
        self._is_admitting = False
        self._timer: asyncio.TimerHandle | None = None

    async def admit(self) -> int:
        """Wait until one call may leave. Pass the result to `note_answer` when it is answered."""
        if self._unanswered < _FEW and not self._held:
            self._unanswered += 1
            return self._epoch
        group = self.new_group()
        self.hold(group)
        return await group.admitted

    def new_group(self, phase: str = "") -> CallGroup:
        """Like `admit`, for a group of calls that are each counted with `hold`."""
        self._groups.append(group := CallGroup(phase))
        return group

    def hold(self, group: CallGroup) -> None:
        group.calls += 1
        self._held += 1
        if not self._is_admitting:
            self._consider()

    def note_answer(self, epoch: int, calls: int = 1) -> None:
        if epoch == self._epoch:
            self._unanswered -= calls
            if self._held and not self._is_admitting:
                self._consider()

    def _consider(self) -> None:
        if self._unanswered < _FEW or self._held >= _MAJORITY * self._unanswered:
            self._is_admitting = True
            # Not at once, so that the callers who are about to call can join.
            asyncio.get_running_loop().call_soon(self._admit_held)
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_MAX_HOLD_SECONDS, self._time_out)

    def _time_out(self) -> None:
        self._epoch, self._unanswered = self._epoch + 1, 0
        if not self._is_admitting:
            self._admit_held()

    def _admit_held(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        groups, self._groups = self._groups, []
        self._held, self._is_admitting, self._timer = 0, False, None
        main = max(groups, key=lambda group: group.calls if group.phase else 0, default=None)
        for group in groups:
            if main and _is_out_of_step(group, main):
                group.has_waited = True
                self._groups.append(group)
                self._held += group.calls
            elif not group.admitted.cancelled():
                self._unanswered += group.calls
                group.admitted.set_result(self._epoch)
        if self._held:
            self._consider()


def _is_out_of_step(group: CallGroup, main: CallGroup) -> bool:
    is_outnumbered = main.calls >= max(_FEW, _MAJORITY * group.calls)
    return (
        bool(main.phase)
        and group.phase not in ("", main.phase)
        and is_outnumbered
        and not group.has_waited
    )
