"""Decides when a busy client's calls leave.

A message costs as much as dozens of calls, and each one sets off more between the nodes. Sent as
soon as possible, batches crumble: every response frees a few callers, whose next calls go three
ways. So while many calls are unanswered, new ones gather until they far outnumber those, and then
leave together. A client with few calls in flight never waits.

Transactions alternate between reading and committing. A few that are out of step would cost a whole
commit of their own every time, so they sit out one departure and fall in with the rest.
"""

import asyncio

_FEW = 16
_MAJORITY = 3
"""Calls leave once this many are waiting for each that is unanswered."""
_MAX_HOLD_SECONDS = 0.05


class Gate:
    __slots__ = ("calls", "has_waited", "opened", "phase")

    def __init__(self, phase: str) -> None:
        self.opened: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self.calls = 0
        self.has_waited = False
        self.phase = phase
        """Of their transactions. Empty for other calls."""


class Pacer:
    def __init__(self) -> None:
        self._held = self._unanswered = 0
        self._gates: list[Gate] = []
        self._era = 0
        """Calls of earlier eras were slow, and nobody waits for them any more."""
        self._opening = False
        self._timer: asyncio.TimerHandle | None = None

    async def depart(self) -> int:
        """Wait for one call's turn. Pass the result to `arrive` when it is answered."""
        if self._unanswered < _FEW and not self._held:
            self._unanswered += 1
            return self._era
        gate = self.gate()
        self.hold(gate)
        return await gate.opened

    def gate(self, phase: str = "") -> Gate:
        """Like `depart`, for a group of calls that are each counted with `hold`."""
        self._gates.append(gate := Gate(phase))
        return gate

    def hold(self, gate: Gate) -> None:
        gate.calls += 1
        self._held += 1
        if not self._opening:
            self._consider()

    def arrive(self, era: int, calls: int = 1) -> None:
        if era == self._era:
            self._unanswered -= calls
            if self._held and not self._opening:
                self._consider()

    def _consider(self) -> None:
        if self._unanswered < _FEW or self._held >= _MAJORITY * self._unanswered:
            self._opening = True
            asyncio.get_running_loop().call_soon(self._open)  # after all who are about to call
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_MAX_HOLD_SECONDS, self._give_up)

    def _give_up(self) -> None:
        self._era, self._unanswered = self._era + 1, 0
        if not self._opening:
            self._open()

    def _open(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        gates, self._gates = self._gates, []
        self._held, self._opening, self._timer = 0, False, None
        main = max(gates, key=lambda gate: gate.calls if gate.phase else 0, default=None)
        for gate in gates:
            if main and _is_out_of_step(gate, main):
                gate.has_waited = True
                self._gates.append(gate)
                self._held += gate.calls
            elif not gate.opened.cancelled():
                self._unanswered += gate.calls
                gate.opened.set_result(self._era)
        if self._held:
            self._consider()


def _is_out_of_step(gate: Gate, main: Gate) -> bool:
    is_outnumbered = main.calls >= max(_FEW, _MAJORITY * gate.calls)
    return (
        bool(main.phase)
        and gate.phase not in ("", main.phase)
        and is_outnumbered
        and not gate.has_waited
    )
