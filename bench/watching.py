"""How long a write takes to reach a watcher of all keys, from the moment that the call is made.

Each value carries the time of its put. The watcher shares the writers' process and client.
"""

import asyncio
import time
from random import Random

from bench.data import KEYS
from bench.measuring import Bench, Contestant, timed
from bench.systems import Cluster, fill, run_etcd, run_kvstore
from kvstore.cli.admin import load
from kvstore.cli.admin.load import Timing


async def watch(bench: Bench) -> None:
    """One writer, now and then, while two of our ranges stay idle; and then the put workload."""
    async with run_kvstore() as ours, run_etcd() as etcd:
        both = ours, etcd
        quiet = {c.name: _watching(c, 1, KEYS[: len(KEYS) // 4], 0.1) for c in both}
        await bench.contest("watch, one writer", quiet)
        await bench.contest(
            "watch, 256 writers", {c.name: _watching(c, 256, KEYS, 0) for c in both}
        )
        for cluster in both:
            await fill(cluster.client, KEYS)


def _watching(cluster: Cluster, writers: int, keys: list[bytes], pause: float) -> Contestant:
    async def write(random: Random) -> None:
        await cluster.client.put(random.choice(keys), (b"%f" % time.perf_counter()).ljust(256))
        if pause:
            await asyncio.sleep(pause * random.random())

    async def run(seconds: float) -> Timing:
        events, delays = await cluster.client.watch(), list[float]()

        async def follow() -> None:
            async for value in events:
                delays.append(time.perf_counter() - float(value))

        following, began = asyncio.create_task(follow()), time.perf_counter()
        written = (await load.run(write, writers, seconds)).calls
        async with asyncio.timeout(120):
            while len(delays) < written and not following.done():
                await asyncio.sleep(0.005)
        timing = Timing.of(delays, time.perf_counter() - began)
        following.cancel()
        await asyncio.wait([following])
        if len(delays) != written:
            raise ValueError(f"{written} writes gave {len(delays)} events")
        return timing

    return timed(cluster.pids, run)
