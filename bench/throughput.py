"""Many calls in flight."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from itertools import cycle
from random import Random

import kvstore
from bench import golang
from bench.clients import Basic, Client, Ours, Plain
from bench.data import HOT_KEYS, KEYS, VALUE
from bench.measuring import Bench, Contestant, callers, timed
from bench.systems import OurCluster, run_etcd, run_kvstore
from kvstore.cli.admin.load import Call, Timing

_SEPARATE_CLIENTS = 8


def putting(client: Basic, keys: list[bytes] = KEYS) -> Call:
    return lambda random: client.put(random.choice(keys), VALUE)


def getting(client: Basic, keys: list[bytes] = KEYS) -> Call:
    return lambda random: client.get(random.choice(keys))


def transferring(client: Client, keys: list[bytes] = KEYS) -> Call:
    return lambda random: client.transfer(*random.sample(keys, 2))


async def put(bench: Bench) -> None:
    await _compare(bench, "put", putting, 256, bench.sustained_seconds)


async def get(bench: Bench) -> None:
    await _compare(bench, "get", getting, 256, bench.seconds)


async def transfer(bench: Bench) -> None:
    await _compare(bench, "transfer", transferring, 64, bench.seconds)


async def _compare(
    bench: Bench, row: str, call: Callable[[Client], Call], count: int, seconds: float
) -> None:
    async with run_kvstore() as ours, run_etcd() as etcd:
        field = {c.name: callers(c.pids, count, call(c.client)) for c in (ours, etcd)}
        await bench.contest(row, field | golang.contestants(etcd, row, count), seconds)


async def hot(bench: Bench) -> None:
    """Callers of one client can agree among themselves, so separate clients are measured too."""
    async with run_kvstore() as ours, run_etcd() as etcd, AsyncExitStack() as stack:
        field = {
            c.name: callers(c.pids, 64, transferring(c.client, HOT_KEYS)) for c in (ours, etcd)
        }
        apart = [kvstore.aio.connect(ours.local.endpoints) for _ in range(_SEPARATE_CLIENTS)]
        calls = cycle(
            [transferring(Ours(await stack.enter_async_context(db)), HOT_KEYS) for db in apart]
        )
        field[f"kvstore, {_SEPARATE_CLIENTS} clients"] = callers(
            ours.pids, 64, lambda r: next(calls)(r)
        )
        field |= golang.contestants(etcd, "transfer", 64, keys=len(HOT_KEYS), step=1000)
        await bench.contest("hot transfer", field)


async def add(bench: Bench) -> None:
    async with run_kvstore() as ours:
        adding = callers(ours.pids, 256, lambda random: ours.db.add(b"counter", 1))
        beside = callers(ours.pids, 256, putting(ours.client))
        await bench.contest("add on one key", {"kvstore": adding, "kvstore, put": beside})


async def interfaces(bench: Bench) -> None:
    """The other ways to call the store."""
    async with run_kvstore() as ours, run_kvstore(tls=True) as secure:
        plain = Plain(ours.local.endpoints[0])
        with kvstore.connect(ours.local.endpoints) as db:
            for row, call, blocking in (
                ("put", putting, _put_with(db)),
                ("get", getting, _get_with(db)),
            ):
                field = {
                    "asyncio": callers(ours.pids, 256, call(ours.client)),
                    "asyncio, TLS and a token": callers(secure.pids, 256, call(secure.client)),
                    "blocking, 64 threads": _threads(ours, 64, blocking),
                    "unary gRPC": callers(ours.pids, 256, call(plain)),
                }
                await bench.contest(f"{row}, by interface", field)
        await plain.channel.close()


def _put_with(db: kvstore.Client) -> Callable[[Random], object]:
    return lambda random: db.put(random.choice(KEYS), VALUE)


def _get_with(db: kvstore.Client) -> Callable[[Random], object]:
    return lambda random: db.get(random.choice(KEYS))


def _threads(ours: OurCluster, count: int, call: Callable[[Random], object]) -> Contestant:
    def caller(end: float) -> list[float]:
        random, latencies = Random(), []
        while (started := time.perf_counter()) < end:
            call(random)
            latencies.append(time.perf_counter() - started)
        return latencies

    def run(seconds: float) -> Timing:
        began = time.perf_counter()
        with ThreadPoolExecutor(count) as pool:
            shares = list(pool.map(caller, [began + seconds] * count))
        return Timing.of([x for share in shares for x in share], time.perf_counter() - began)

    return timed(ours.pids, lambda seconds: asyncio.to_thread(run, seconds))
