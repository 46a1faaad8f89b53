"""Contestants take turns, round after round, so that the machine's moods strike them alike."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from kvstore.cli.admin import load
from kvstore.cli.admin.load import Call, Timing

_WARM_UP_SECONDS = 1
_SETTLING_SECONDS = 0.5

Figures = dict[str, float]
Contestant = Callable[[float], Awaitable[Figures]]
"""Takes the seconds to run for."""


@dataclass
class Bench:
    seconds: float
    sustained_seconds: float
    rounds: int
    results: dict[str, dict[str, list[Figures]]] = field(default_factory=dict)
    """By row and contestant, for each round."""

    async def contest(
        self, row: str, contestants: Mapping[str, Contestant], seconds: float | None = None
    ) -> None:
        for contestant in contestants.values():
            await contestant(_WARM_UP_SECONDS)
        for _ in range(self.rounds):
            for name, contestant in contestants.items():
                await asyncio.sleep(_SETTLING_SECONDS)
                self.note(row, name, await contestant(seconds or self.seconds))

    def note(self, row: str, name: str, figures: Figures) -> None:
        self.results.setdefault(row, {}).setdefault(name, []).append(figures)
        shown = ", ".join(f"{key} {value:,.2f}" for key, value in figures.items() if key != "calls")
        print(f"{row}, {name}: {shown}", flush=True)

    def median(self, row: str, name: str, figure: str = "per_second") -> float:
        return median(figures[figure] for figures in self.results[row][name])


def timed(pids: list[int], run: Callable[[float], Awaitable[Timing]]) -> Contestant:
    """Adds the CPU time of the nodes and the client together."""

    async def contestant(seconds: float) -> Figures:
        before = _cpu_seconds(pids)
        timing = await run(seconds)
        return {**timing._asdict(), "cpu_us": (_cpu_seconds(pids) - before) / timing.calls * 1e6}

    return contestant


def callers(pids: list[int], count: int, call: Call) -> Contestant:
    return timed(pids, lambda seconds: load.run(call, count, seconds))


def _cpu_seconds(pids: list[int]) -> float:
    ticks = 0
    for pid in pids:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK") + sum(os.times()[:4])
