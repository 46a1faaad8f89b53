"""Runs the simulator's workloads and checkers against real processes, while harming them.

Nodes are killed, frozen, cut off through local proxies, and given skewed clocks. The run is a
series of rounds, each with fresh keys and a verdict of its own.
"""

import asyncio
import logging
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import count, permutations
from pathlib import Path
from random import Random

import click

import kvstore
from kvstore.net.ports import free_addresses
from tests.harness.processes import Cluster, eventually
from tests.harness.seeds import WORKLOADS

_SKEW_MS = 110
"""Either way, so that two clocks stay just within the maximum offset of 250 ms."""


class Proxy:
    """Carries one node's connections to another. While it is cut, bytes wait, as under TCP."""

    def __init__(self, address, target):
        self.address, self.target = address, target
        self.connected = asyncio.Event()
        self.connected.set()

    async def listen(self):
        return await asyncio.start_server(self._serve, *self.address.split(":"))

    async def _serve(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*self.target.split(":"))
            await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))
        writer.close()

    async def _pump(self, reader, writer):
        try:
            while data := await reader.read(1 << 16):
                await self.connected.wait()
                writer.write(data)
                await writer.drain()
            await self.connected.wait()
        finally:
            writer.close()


class Chaos:
    def __init__(self, folder, nodes, random):
        self._random = random
        self.counts = Counter()
        self.cluster = cluster = Cluster(folder, nodes, log_retention="8KiB")
        pairs = list(permutations(cluster.ids, 2))
        addresses = [a for a in free_addresses(len(pairs) + nodes) if a not in cluster.endpoints]
        self._proxies = {
            (a, b): Proxy(address, cluster.address(b))
            for (a, b), address in zip(pairs, addresses, strict=False)
        }
        for id in cluster.ids:
            self._skew(id)
            detours = [f"{p.target}={p.address}" for (a, _), p in self._proxies.items() if a == id]
            cluster.quirks[id] = [f"--clock-file={self._clock_file(id)}", "--via", *detours]

    async def run(self, seconds, round_seconds):
        servers = [await proxy.listen() for proxy in self._proxies.values()]
        await asyncio.to_thread(self.cluster.start, self.cluster.ids)
        end = time.monotonic() + seconds
        for number in count(1):
            await self._round(number, min(round_seconds, end - time.monotonic()))
            print(
                f"round {number}: no anomaly; {self.counts['commits']:,} commits so far", flush=True
            )
            if time.monotonic() >= end:
                break
        for server in servers:
            server.close()

    async def _round(self, number, seconds):
        random, cluster = self._random, self.cluster
        loads = [
            kind(f"r{number}{kind.__name__}", Random(random.random()), lambda text: None)
            for kind in WORKLOADS
        ]
        clients = [kvstore.aio.connect(cluster.endpoints, timeout=t) for t in (0.5, 3, 10)]
        stop = asyncio.Event()

        async def call(load, db):
            while not stop.is_set():
                await load.run_step(db)
                await asyncio.sleep(random.random() * 0.05)

        async with kvstore.aio.connect(cluster.endpoints, timeout=30) as judge:
            for load in loads:
                await load.set_up(judge)
            async with asyncio.TaskGroup() as callers:
                for load in loads:
                    for db in clients:
                        callers.create_task(call(load, db))
                await self._do_harm(seconds)
                stop.set()
            for db in clients:
                await db.close()
            for load in loads:
                await load.check(judge)
                self.counts.update(load.stats)
            for load in loads:
                for key in load.keys:
                    await judge.delete_range(key)
        await asyncio.to_thread(self._check_replicas)

    def _check_replicas(self):
        cluster = self.cluster
        assert all(map(cluster.pid, cluster.ids)), "a node stopped by itself"
        eventually(lambda: not cluster.admin().transactions().transactions)

        def all_compared():
            done = cluster.kvctl("verify")
            assert done.returncode in (0, 3), done.out + done.err
            return done.returncode == 0

        eventually(all_compared, seconds=60)

    async def _do_harm(self, seconds):
        harms = [
            self._kill,
            self._kill,
            self._kill_all,
            self._freeze,
            self._partition,
            self._one_way,
        ]
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            chosen = self._random.sample(harms, self._random.choice([1, 1, 1, 2]))
            if self._kill_all in chosen:
                chosen = [self._kill_all]
            victims = self._random.sample(self.cluster.ids, len(chosen))
            self._skew(self._random.choice(self.cluster.ids))
            self.counts.update(f"fault: {harm.__name__[1:].replace('_', ' ')}" for harm in chosen)
            await asyncio.gather(*(harm(id) for harm, id in zip(chosen, victims, strict=True)))
            await asyncio.sleep(self._random.uniform(0.5, 3))

    def _a_while(self):
        return asyncio.sleep(self._random.uniform(0.1, 4))

    async def _kill(self, *ids):
        await asyncio.to_thread(self.cluster.kill, ids)
        await self._a_while()
        for id in ids:
            self.cluster.spawn(id)

    async def _kill_all(self, _):
        await self._kill(*self.cluster.ids)

    async def _freeze(self, id):
        self.cluster.signal([id], signal.SIGSTOP)
        await self._a_while()
        self.cluster.signal([id], signal.SIGCONT)

    async def _partition(self, id):
        await self._cut([proxy for pair, proxy in self._proxies.items() if id in pair])

    async def _one_way(self, id):
        side = self._random.randrange(2)
        await self._cut([proxy for pair, proxy in self._proxies.items() if pair[side] == id])

    async def _cut(self, proxies):
        for proxy in proxies:
            proxy.connected.clear()
        await self._a_while()
        for proxy in proxies:
            proxy.connected.set()

    def _clock_file(self, id):
        return self.cluster.config_path.with_name(f"clock-{id}")

    def _skew(self, id):
        self.counts["fault: clock jump"] += 1
        draft = self._clock_file(id).with_suffix(".new")
        draft.write_text(str(self._random.choice([-_SKEW_MS, 0, _SKEW_MS])))
        draft.replace(self._clock_file(id))


def run(folder, seconds, nodes=3, seed=None, round_seconds=20):
    chaos = Chaos(folder, nodes, Random(seed))
    try:
        asyncio.run(chaos.run(seconds, round_seconds))
    finally:
        chaos.cluster.close()
    logs = "".join(map(chaos.cluster.log, chaos.cluster.ids))
    assert "Traceback" not in logs
    chaos.counts["snapshots installed"] = logs.count("installed a snapshot")
    chaos.counts["elections won"] = logs.count(" in term ")
    return chaos.counts


@click.command(help=__doc__)
@click.option("--seconds", type=click.IntRange(1, 86_400), default=60, show_default=True)
@click.option("--nodes", type=click.IntRange(3, 7), default=3, show_default=True)
@click.option("--seed", type=int, help="Fixes the faults, though not their timing.")
def main(seconds, nodes, seed):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logging.getLogger("kvstore.saga").setLevel(logging.ERROR)  # they warn of every outage
    folder = Path(tempfile.mkdtemp(prefix="kvstore-chaos-"))
    try:
        counts = run(folder, seconds, nodes, seed)
    except Exception:
        print(f"FAILED. The nodes' logs and data are kept in {folder}", file=sys.stderr)
        raise
    shutil.rmtree(folder)
    for name, number in sorted(counts.items()):
        print(f"{number:12,}  {name}")


if __name__ == "__main__":
    main(prog_name="scripts/chaos")
