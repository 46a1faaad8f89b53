"""A closed loop of callers, each of which waits for its call before making the next."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from random import Random
from typing import NamedTuple

Call = Callable[[Random], Awaitable[object]]


class Timing(NamedTuple):
    calls: int
    per_second: float
    p50_ms: float
    p99_ms: float
    max_ms: float

    @staticmethod
    def of(latencies: list[float], seconds: float) -> "Timing":
        ordered, count = sorted(latencies) or [0.0], len(latencies)
        p50, p99, most = ordered[count // 2], ordered[count * 99 // 100], ordered[-1]
        return Timing(count, count / seconds, p50 * 1e3, p99 * 1e3, most * 1e3)


async def run(call: Call, callers: int, seconds: float) -> Timing:
    """The first failure ends the run, and is raised when no call is left in flight."""
    latencies: list[float] = []
    began, now = time.perf_counter(), time.perf_counter
    end = began + seconds

    async def caller(random: Random) -> None:
        while (started := now()) < end:
            await call(random)
            latencies.append(now() - started)

    tasks = [asyncio.create_task(caller(Random())) for _ in range(callers)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        end = 0
        endings = await asyncio.gather(*tasks, return_exceptions=True)
    for ending in endings:
        if ending is not None:
            raise ending
    return Timing.of(latencies, now() - began)
