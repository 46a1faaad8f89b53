"""How long one waits: alone, under load, after a crash, and for kvctl."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from random import Random

import aetcd

from bench.clients import Etcd
from bench.data import KEYS, VALUE
from bench.measuring import Bench, Contestant, Figures, callers, timed
from bench.systems import KVCTL, OurCluster, etcd_client, run_etcd, run_kvstore
from bench.throughput import getting, putting
from kvstore.cli.admin import load
from kvstore.cli.admin.load import Call, Timing


async def alone(bench: Bench) -> None:
    async with run_kvstore() as ours, run_etcd() as etcd:
        for row, call in ("put", putting), ("get", getting):
            field = {c.name: callers(c.pids, 1, call(c.client)) for c in (ours, etcd)}
            await bench.contest(f"one caller's {row}", field)


async def steady(bench: Bench) -> None:
    """With a short `history`, so that garbage is being collected all the while."""
    async with run_kvstore(history="5s") as ours:
        call = putting(ours.client)
        await load.run(call, 256, 8)
        for _ in range(bench.rounds):
            top = await callers(ours.pids, 256, call)(bench.seconds)
            bench.note("put while collecting", "at the top rate", top)
            half = partial(_at_rate, call, top["per_second"] / 2)
            await half(7)  # until the garbage of the top rate has gone
            bench.note(
                "put while collecting",
                "at half of it",
                await timed(ours.pids, half)(2 * bench.seconds),
            )


async def _at_rate(call: Call, rate: float, seconds: float) -> Timing:
    """Calls start on schedule whatever became of the earlier ones, and are timed from then."""
    latencies: list[float] = []
    random, began, started = Random(), time.perf_counter(), 0

    async def one(due: float) -> None:
        await call(random)
        latencies.append(time.perf_counter() - due)

    async with asyncio.TaskGroup() as group:
        while (elapsed := time.perf_counter() - began) < seconds:
            while started < elapsed * rate:
                group.create_task(one(began + started / rate))
                started += 1
            await asyncio.sleep(0.001)
    return Timing.of(latencies, seconds)


async def failover(bench: Bench) -> None:
    """The longest that no write succeeds. Ours are all to the range whose leader is killed."""
    for _ in range(bench.rounds):
        async with run_kvstore() as ours:
            before = _elections(ours)
            await load.run(putting(ours.client), 256, bench.seconds)
            needless, pid = _elections(ours) - before, ours.local.pid(ours.leader_of(KEYS[0]))
            pause = await _pause(lambda: ours.db.put(KEYS[0], VALUE), pid or 0)
            bench.note("leader killed", "kvstore", pause | {"elections under load": needless})
        async with run_etcd() as etcd:
            # At a follower, and giving up quickly on a write that went to the dead leader.
            etcd.client = Etcd(etcd_client(next(a for a in etcd.addresses if a != etcd.leader)))
            pid = etcd.pids[etcd.addresses.index(etcd.leader)]
            pause = await _pause(
                lambda: asyncio.wait_for(etcd.client.put(KEYS[0], VALUE), 0.1), pid
            )
            bench.note("leader killed", "etcd", pause)


def _elections(ours: OurCluster) -> int:
    logs = (ours.local.log_path(id).read_text() for id in ours.local.ids)
    return sum(log.count("no longer leading") for log in logs)


async def _pause(write: Callable[[], Awaitable[object]], pid: int) -> Figures:
    successes = [time.perf_counter()]
    killed_at = None
    while killed_at is None or successes[-1] < killed_at + 0.5:
        if killed_at is None and successes[-1] > successes[0] + 0.5:
            assert pid > 0
            os.kill(pid, signal.SIGKILL)
            killed_at = time.perf_counter()
        with suppress(TimeoutError, aetcd.ClientError):
            await write()
            successes.append(time.perf_counter())
    return {"pause, ms": 1e3 * max(b - a for a, b in pairwise(successes))}


async def start_up(bench: Bench) -> None:
    def command(*words: str) -> Contestant:
        async def call(random: Random) -> None:
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)

        return callers([], 1, call)

    async with run_kvstore() as ours:
        field = {
            "kvctl get": command(
                KVCTL, "--endpoints", ",".join(ours.local.endpoints), "get", KEYS[0].decode()
            ),
            "import grpc, click": command(sys.executable, "-c", "import grpc, click"),
        }
        await bench.contest("a command", field, bench.seconds / 2)
