"""How long a write takes to reach a watcher of all keys, from the moment that the call is made.

Each value carries the time of its put. The watcher shares the writers' process and client.
"""

import asyncio
import os
import time
from collections.abc import Callable
from random import Random

from bench.data import KEYS
from bench.systems import Store
from bench.workloads import Measurement, cpu_seconds

_QUIET_PAUSE_SECONDS = 0.05


async def quiet(store: Store, seconds: float) -> Measurement:
    """One writer, now and then, in the first quarter of the keys. Two of our ranges stay idle."""
    return await _measure(store, seconds, 1, KEYS[: len(KEYS) // 4], Random().random)


async def busy(store: Store, seconds: float) -> Measurement:
    """The put workload. A watcher that could not keep up would show ever longer delays."""
    return await _measure(store, seconds, 256, KEYS, None)


async def _measure(
    store: Store, seconds: float, writers: int, keys: list[bytes], pause: Callable[[], float] | None
) -> Measurement:
    events, delays, written = await store.watch(), list[float](), 0
    pids = [os.getpid(), *store.pids]
    started, cpu_before = time.perf_counter(), cpu_seconds(pids)

    async def write(random: Random) -> None:
        nonlocal written
        while (now := time.perf_counter()) < started + seconds:
            await store.put(random.choice(keys), (b"%f" % now).ljust(256))
            written += 1
            if pause is not None:
                await asyncio.sleep(2 * _QUIET_PAUSE_SECONDS * pause())

    async def watch() -> None:
        async for value in events:
            delays.append(time.perf_counter() - float(value))

    watching = asyncio.create_task(watch())
    await asyncio.gather(*(write(Random()) for _ in range(writers)))
    async with asyncio.timeout(120):
        while len(delays) < written and not watching.done():
            await asyncio.sleep(0.005)
    elapsed, cpu = time.perf_counter() - started, cpu_seconds(pids) - cpu_before
    if not watching.cancel():
        watching.result()
    if len(delays) != written:
        raise ValueError(f"{written} writes gave {len(delays)} events")
    return Measurement.of(delays, elapsed, cpu)
