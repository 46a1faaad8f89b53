"""Sagas of three steps that do nothing, from start to the end of the wait. etcd has none."""

import asyncio
from itertools import count
from random import Random

from bench.measuring import Bench, callers
from bench.systems import run_kvstore
from kvstore.saga import Context, Saga, State, Worker

_CALLERS = 128
_FINISHED = 100_000


async def _step(context: Context) -> dict[str, str]:
    return {"reference": context.idempotency_key}


async def sagas(bench: Bench, finished: int = 0) -> None:
    """The worker is in the callers' process."""
    saga, numbers, started = Saga("bench"), count(1), 0
    for name in "reserve", "charge", "ship":
        saga.step(name=name)(_step)

    async def call(random: Random) -> None:
        nonlocal started
        await saga.start(ours.db, id := f"{(started := next(numbers)):012}", {"total": 99})
        if (record := await saga.wait(ours.db, id)).state is not State.COMPLETED:
            raise ValueError(f"a saga ended as {record}")

    async with run_kvstore() as ours:
        working = asyncio.create_task(Worker(ours.db, [saga]).run())
        contestant = callers(ours.pids, _CALLERS, call)
        try:
            await bench.contest("saga", {"kvstore": contestant})
            while started < finished:
                await contestant(10)
            if finished:
                await bench.contest("saga", {f"kvstore, {finished:,} finished": contestant})
        finally:
            working.cancel()
            await asyncio.wait([working])


async def old_sagas(bench: Bench) -> None:
    await sagas(bench, _FINISHED)
