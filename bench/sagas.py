"""Sagas of three steps that do nothing, from start to the end of the wait. etcd has none."""

import asyncio
import os
import time
from collections.abc import AsyncIterator
from itertools import count

from bench.systems import Ours
from bench.workloads import Measurement, cpu_seconds
from kvstore.saga import Context, Saga, State, Worker

_CALLERS = 128
_FINISHED = 100_000


async def _step(context: Context) -> dict[str, str]:
    return {"reference": context.idempotency_key}


async def measure(store: Ours, seconds: float) -> AsyncIterator[tuple[str, Measurement]]:
    """On an empty store, and again once it has run and keeps 100,000. The worker is in here too."""
    saga, db, numbers, finished = Saga("bench"), store.db, count(), 0
    for name in "reserve", "charge", "ship":
        saga.step(name=name)(_step)

    async def call(end: float, latencies: list[float]) -> None:
        nonlocal finished
        while (started := time.perf_counter()) < end:
            await saga.start(db, id := f"{next(numbers):012}", {"total": 99})
            if (record := await saga.wait(db, id)).state is not State.COMPLETED:
                raise ValueError(f"a saga ended as {record}")
            latencies.append(time.perf_counter() - started)
            finished += 1

    async def run(seconds: float) -> Measurement:
        pids, latencies = [os.getpid(), *store.pids], list[float]()
        started, cpu = time.perf_counter(), cpu_seconds(pids)
        await asyncio.gather(*(call(started + seconds, latencies) for _ in range(_CALLERS)))
        return Measurement.of(latencies, time.perf_counter() - started, cpu_seconds(pids) - cpu)

    working = asyncio.create_task(Worker(db, [saga]).run())
    try:
        await run(2)
        yield "saga", await run(seconds)
        while finished < _FINISHED:
            await run(10)
        yield "saga+100k", await run(seconds)
    finally:
        working.cancel()
        await asyncio.wait([working])
