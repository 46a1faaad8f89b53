"""What is measured: a fixed number of callers, each waiting for its call before making the next."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from random import Random

from bench.data import KEYS, OPENING_BALANCE, balance_of, value_with
from bench.systems import Store

_WARM_UP_SECONDS = 2
_VALUE = value_with(OPENING_BALANCE)


@dataclass(frozen=True)
class Workload:
    callers: int
    call: Callable[[Store, Random], Awaitable[object]]


@dataclass(frozen=True)
class Measurement:
    per_second: float
    p50_ms: float
    p99_ms: float
    cpu_us: float
    """Per call, of the three nodes and the client together."""

    @staticmethod
    def of(latencies: list[float], seconds: float, cpu_seconds: float) -> "Measurement":
        latencies, count = sorted(latencies), len(latencies)
        p50, p99 = latencies[count // 2], latencies[count * 99 // 100]
        return Measurement(count / seconds, p50 * 1e3, p99 * 1e3, cpu_seconds / count * 1e6)


WORKLOADS = {
    "put": Workload(256, lambda store, random: store.put(random.choice(KEYS), _VALUE)),
    "get": Workload(256, lambda store, random: store.get(random.choice(KEYS))),
    "transfer": Workload(64, lambda store, random: store.transfer(*random.sample(KEYS, 2))),
}


async def load(store: Store) -> None:
    for offset in range(0, len(KEYS), 250):
        await asyncio.gather(*(store.put(key, _VALUE) for key in KEYS[offset : offset + 250]))


async def audit(store: Store) -> None:
    """A fast wrong answer is no result."""
    total = 0
    for offset in range(0, len(KEYS), 250):
        total += sum(map(balance_of, await asyncio.gather(*map(store.get, KEYS[offset:][:250]))))
    if total != OPENING_BALANCE * len(KEYS):
        raise ValueError(f"the balances total {total}")


async def measure(store: Store, workload: Workload, seconds: float) -> Measurement:
    await _run(store, workload, _WARM_UP_SECONDS)
    pids = [os.getpid(), *store.pids]
    started, cpu_before = time.perf_counter(), cpu_seconds(pids)
    latencies = await _run(store, workload, seconds)
    elapsed, cpu = time.perf_counter() - started, cpu_seconds(pids) - cpu_before
    return Measurement.of(latencies, elapsed, cpu)


async def _run(store: Store, workload: Workload, seconds: float) -> list[float]:
    latencies: list[float] = []
    end = time.perf_counter() + seconds

    async def caller(random: Random) -> None:
        while (started := time.perf_counter()) < end:
            await workload.call(store, random)
            latencies.append(time.perf_counter() - started)

    await asyncio.gather(*(caller(Random()) for _ in range(workload.callers)))
    return latencies


def cpu_seconds(pids: list[int]) -> float:
    """Zero where there is no /proc."""
    ticks = 0
    for stat in filter(Path.exists, (Path(f"/proc/{pid}/stat") for pid in pids)):
        fields = stat.read_text().rpartition(")")[2].split()
        ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")
