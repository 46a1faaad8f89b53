"""Real clusters that grow, shrink, churn and idle. Each run fails if it misses its figure."""

import asyncio
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import click
import uvloop

import kvstore
from tests.harness.processes import KVCTL, Cluster, eventually

MB = 10**6
_HEAP_LIMIT = 500 * MB


@asynccontextmanager
async def steady_transfers(endpoints, callers=16):
    """Any failed call, and any balance that is off at the end, raises."""
    balances = {f"{letter}/{n}": 1000 for letter in "aeimquy" for n in range(30)}
    accounts, waits, stop = list(balances), [], asyncio.Event()

    async def move(tx, source, target, amount):
        tx.put(source, str(int(await tx.get(source)) - amount))
        tx.add(target, amount)

    async def call():
        while not stop.is_set():
            (source, target), amount = random.sample(accounts, 2), random.randint(1, 9)
            started = time.monotonic()
            await db.transact(move, source, target, amount)
            waits.append(time.monotonic() - started)
            balances[source] -= amount
            balances[target] += amount
            await asyncio.sleep(0.02)

    async with kvstore.aio.connect(endpoints) as db:
        await db.atomic(*(kvstore.Put(key, str(value)) for key, value in balances.items()))
        async with asyncio.TaskGroup() as group:
            for _ in range(callers):
                group.create_task(call())
            yield waits
            stop.set()
        assert [*map(int, await db.get_many(accounts))] == list(balances.values())


def replica_counts(cluster):
    return Counter(id for r in cluster.admin().status().ranges for id in r.replicas)


def is_even(cluster, ids):
    ranges, counts = cluster.admin().status().ranges, replica_counts(cluster)
    is_still = all(len(r.replicas) == min(3, len(ids)) and not r.learners for r in ranges)
    return is_still and max(counts[id] for id in ids) - min(counts[id] for id in ids) <= 1


async def grow_and_shrink(cluster, callers=16):
    """From one node to three, to five, and to the last three. The client is told of the first."""

    def operate():
        for _ in range(2):
            cluster.add_node()
            cluster.add_node()
            eventually(lambda: is_even(cluster, cluster.ids), 60)
        for id in 1, 2:
            done = cluster.kvctl("node", "remove", id)
            assert done.out == f"removed node {id}\n", done.err
            eventually(lambda id=id: cluster.pid(id) is None)

    async with steady_transfers(cluster.endpoints[:1], callers) as waits:
        await asyncio.to_thread(operate)
        await asyncio.sleep(0.5)
    assert all(r.replicas == [3, 4, 5] for r in cluster.admin().status().ranges)
    assert cluster.kvctl("verify").returncode == 0
    return waits


@contextmanager
def running(nodes, **settings):
    with tempfile.TemporaryDirectory(prefix="kvstore-growth-") as folder:
        cluster = Cluster(Path(folder), nodes, **settings)
        try:
            cluster.start(cluster.ids)
            yield cluster
            assert not any("Traceback" in cluster.log(id) for id in cluster.ids)
        finally:
            cluster.close()


def disk_bytes(cluster, id):
    return sum(path.stat().st_blocks * 512 for path in cluster.config.directory_of(id).iterdir())


def cpu_seconds(cluster, id):
    fields = Path(f"/proc/{cluster.pid(id)}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def in_mb(sizes):
    return ", ".join(f"{size / MB:.0f}" for size in sizes) + " MB"


@click.group(help=__doc__)
def main():
    sys.stdout.reconfigure(line_buffering=True)


@main.command()
def resize():
    """Grow from 1 node to 3 and to 5, then remove the first two, under steady transfers."""
    with running(1, splits=list("eimquy")) as cluster:
        started = time.monotonic()
        waits = uvloop.run(grow_and_shrink(cluster))
        print(
            f"{len(waits):,} transfers in {time.monotonic() - started:.0f} s; none failed, the "
            f"slowest took {max(waits):.2f} s, and every balance is exact"
        )


@main.command()
@click.option("--megabytes", type=click.IntRange(200, 5000), default=1000, show_default=True)
@click.option("--value-bytes", type=click.IntRange(16, 100_000), default=1000, show_default=True)
def load(megabytes, value_bytes):
    """Load one range until it has split many times, and then add a fourth node."""
    count, peaks = megabytes * MB // (16 + value_bytes), Counter()

    async def fill(db, numbers):
        for number in numbers:
            await db.put(b"%016x" % (number * 0x9E3779B97F4A7C15 % 2**64), os.urandom(value_bytes))

    async def watch():
        while True:
            for id in filter(cluster.pid, cluster.ids):
                peaks[id] = max(peaks[id], cluster.heap(id))
            await asyncio.sleep(0.1)

    async def experiment():
        watching, numbers, started = asyncio.create_task(watch()), iter(range(count)), time.time()
        async with kvstore.aio.connect(cluster.endpoints, timeout=60) as db:
            await asyncio.gather(*(fill(db, numbers) for _ in range(512)))
            print(f"loaded {count:,} keys in {time.time() - started:.0f} s")
            await asyncio.to_thread(eventually, has_split, 120)
            ranges = cluster.admin().status().ranges
            print(f"{len(ranges)} ranges, of up to {in_mb([max(r.report.size for r in ranges)])}")
            started = time.time()
            await asyncio.to_thread(cluster.add_node)
            await asyncio.to_thread(eventually, lambda: is_even(cluster, cluster.ids), 900)
            share = sum(r.report.size for r in cluster.admin().status().ranges if 4 in r.replicas)
            print(f"node 4 took {in_mb([share])} in {time.time() - started:.0f} s")
            print(f"replicas: {dict(sorted(replica_counts(cluster).items()))}")
            assert sum([1 async for _ in db.scan()]) == count
        watching.cancel()

    def has_split():
        return all(
            r.report.size <= cluster.config.range_max_size for r in cluster.admin().status().ranges
        )

    with running(3, splits=[]) as cluster:
        uvloop.run(experiment())
        assert cluster.kvctl("verify").returncode == 0
        print(f"largest heaps: {in_mb(peaks.values())}")
        print(f"on disk: {in_mb(disk_bytes(cluster, id) for id in cluster.ids)}")
    sys.exit(max(peaks.values()) >= _HEAP_LIMIT)


@main.command()
@click.option("--minutes", type=click.IntRange(3, 60), default=5, show_default=True)
@click.option("--rate", type=click.IntRange(100, 50_000), default=4000, show_default=True)
def churn(minutes, rate):
    """Overwrite the same keys at a steady rate, with `history = "10s"`."""
    keys, samples = [f"{letter}/{n:014}" for letter in "amz" for n in range(3333)], []

    async def overwrite(db):
        due = time.monotonic()
        while True:
            await asyncio.gather(
                *(db.put(key, os.urandom(256)) for key in random.sample(keys, 100))
            )
            written[0] += 100
            due += 100 * 4 / rate
            await asyncio.sleep(due - time.monotonic())

    async def experiment():
        async with kvstore.aio.connect(cluster.endpoints) as db, asyncio.TaskGroup() as group:
            writers = [group.create_task(overwrite(db)) for _ in range(4)]
            for minute in range(1, minutes + 1):
                heap, written[0] = 0, 0
                for _ in range(60):
                    await asyncio.sleep(1)
                    heap = max(heap, *map(cluster.heap, cluster.ids))
                samples.append((max(disk_bytes(cluster, id) for id in cluster.ids), heap))
                print(f"{minute}m: {written[0] // 60:,} puts/s; disk, heap {in_mb(samples[-1])}")
            for writer in writers:
                writer.cancel()

    written = [0]
    with running(3, history="10s") as cluster:
        uvloop.run(experiment())
    sys.exit(any(last > 1.1 * second for second, last in zip(samples[1], samples[-1], strict=True)))


@main.command()
@click.option("--ranges", type=click.IntRange(3, 10_000), default=1000, show_default=True)
def idle(ranges):
    """Leave many ranges idle, and then kill a node."""
    keys = [f"{n:05}" for n in range(ranges)]

    async def write_to_all():
        async with kvstore.aio.connect(cluster.endpoints, timeout=30) as db:
            await asyncio.gather(*(db.add(key, 1) for key in keys))

    with running(3, splits=keys[1:]) as cluster:
        uvloop.run(write_to_all())
        time.sleep(10)
        before = [cpu_seconds(cluster, id) for id in cluster.ids]
        time.sleep(30)
        shares = [(cpu_seconds(cluster, id) - before[id - 1]) / 30 for id in cluster.ids]
        print(f"{ranges:,} idle ranges cost {', '.join(f'{s:.1%}' for s in shares)} of a core")
        print(f"heaps: {in_mb(map(cluster.heap, cluster.ids))}")
        killed = time.monotonic()
        cluster.kill([1])
        uvloop.run(write_to_all())
        outage = time.monotonic() - killed
        print(f"every range had taken a write {outage:.1f} s after a SIGKILL")
    sys.exit(max(shares) >= 0.1 or outage >= 10)


@main.command()
@click.option("--keys", type=click.IntRange(1000, 10**7), default=10**6, show_default=True)
@click.option("--value-bytes", type=click.IntRange(0, 4096), default=100, show_default=True)
def bulk(keys, value_bytes):
    """Import, export, back up and restore with kvctl. The file is in random order."""

    def measure(cluster, *words):
        command = [*KVCTL, "--endpoints", ",".join(cluster.endpoints), *words]
        started, child = time.monotonic(), subprocess.Popen(command, cwd=folder)
        peak, status = 0, Path(f"/proc/{child.pid}/status")
        while child.poll() is None:
            found = re.search(r"VmHWM:\s+(\d+)", status.read_text())
            peak = int(found[1]) * 1024 if found else peak
            time.sleep(0.05)
        rate = keys / (time.monotonic() - started)
        print(f"{words[0]}: {rate:,.0f} keys/s, {peak // MB} MB", flush=True)
        assert child.returncode == 0 and peak < 200 * MB
        return rate

    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as name:
        folder = Path(name)
        lines = [
            f'{{"key": "key/{n:012}", "value": "{random.randbytes(value_bytes // 2).hex()}"}}\n'
            for n in range(keys)
        ]
        (folder / "in.jsonl").write_text("".join(random.sample(lines, keys)))
        with running(3) as cluster:
            rate = measure(cluster, "import", "in.jsonl")
            measure(cluster, "backup", "backup")
        with running(3) as cluster:
            measure(cluster, "restore", "backup")
            measure(cluster, "export", "-o", "out.jsonl")
        assert (folder / "out.jsonl").read_text() == "".join(lines)
    sys.exit(rate < 30_000)


if __name__ == "__main__":
    main(prog_name="scripts/growth")
