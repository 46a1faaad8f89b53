"""Runs the simulator's workloads and checkers against real processes, while harming them.

Nodes are killed, frozen, cut off through local proxies, and given skewed clocks. Meanwhile an
operator adds and removes nodes, and splits and merges ranges. The run is a series of rounds, each
with fresh keys and a verdict of its own.
"""

import asyncio
import json
import logging
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import count, permutations
from pathlib import Path
from random import Random

import click

import kvstore
from tests.harness.processes import Cluster, eventually
from tests.harness.seeds import WORKLOADS

_SKEW_MS = 110
"""Either way, so that two clocks stay just within the maximum offset of 250 ms."""
_CHANGE_SECONDS = 180


class Proxy:
    """Carries one node's connections to another. While it is cut, bytes wait, as under TCP."""

    def __init__(self, target):
        self.target = target
        self.connected = asyncio.Event()
        self.connected.set()

    async def listen(self):
        self.server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self.server.sockets[0].getsockname()[1]}"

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
        self.cluster = Cluster(folder, nodes, log_retention="8KiB")
        self._least_nodes = nodes
        self._members = []
        self._proxies = {}

    async def run(self, seconds, round_seconds):
        for id in self.cluster.ids:
            await self._wire(id)
        await asyncio.to_thread(self.cluster.start, self.cluster.ids)
        end = time.monotonic() + seconds
        for number in count(1):
            await self._round(number, min(round_seconds, end - time.monotonic()))
            print(
                f"round {number}: no anomaly; {self.counts['commits']:,} commits so far", flush=True
            )
            if time.monotonic() >= end:
                break
        for proxy in self._proxies.values():
            proxy.server.close()

    async def _wire(self, new):
        """Give a node a clock of its own, and a proxy to and from each of the others."""
        cluster = self.cluster
        for one, other in permutations([*self._members, new], 2):
            if new in (one, other):
                self._proxies[one, other] = Proxy(cluster.address(other))
                await self._proxies[one, other].listen()
        self._members.append(new)
        for id in self._members:
            own = {p.target: p.address for (one, _), p in self._proxies.items() if one == id}
            _replace(self._file("proxies", id), json.dumps(own))
        self._skew(new)
        cluster.quirks[new] = [f"--{n}={self._file(n, new)}" for n in ("clock-file", "proxies")]

    async def _round(self, number, seconds):
        random, cluster = self._random, self.cluster
        loads = [
            kind(f"r{number}{kind.__name__}", Random(random.random()), lambda text: None)
            for kind in WORKLOADS
        ]
        endpoints = [*map(cluster.address, self._members)]
        clients = [kvstore.aio.connect(endpoints, timeout=t) for t in (0.5, 3, 10)]
        stop = asyncio.Event()

        async def call(load, db):
            while not stop.is_set():
                await load.run_step(db)
                await asyncio.sleep(random.random() * 0.05)

        async with kvstore.aio.connect(endpoints, timeout=30) as judge:
            for load in loads:
                await load.set_up(judge)
            async with asyncio.TaskGroup() as callers:
                for load in loads:
                    for db in clients:
                        callers.create_task(call(load, db))
                keys = [key for load in loads for key in load.keys]
                await asyncio.gather(self._do_harm(seconds), self._resize(seconds, keys))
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

    async def _resize(self, seconds, keys):
        """Each change is seen through, however long the faults keep it from ending."""
        random, end = self._random, time.monotonic() + seconds
        while time.monotonic() < end:
            is_grown = len(self._members) > self._least_nodes
            await (self._remove_node() if is_grown else self._add_node())
            await self._insist("split", key := random.choice(keys))
            await asyncio.sleep(random.uniform(1, 6))
            await self._insist("merge", key)

    async def _add_node(self):
        await self._wire(id := self.cluster.enlist())
        self._start(id)
        await self._insist("node add", "--id", id, "--address", self.cluster.address(id))

    async def _remove_node(self):
        await self._insist("node remove", id := self._random.choice(self._members))
        self._members.remove(id)
        await asyncio.to_thread(self.cluster.kill, [id])

    async def _insist(self, command, *arguments):
        deadline = time.monotonic() + _CHANGE_SECONDS
        attempt = partial(asyncio.to_thread, self.cluster.kvctl, *command.split(), *arguments)
        while (done := await attempt()).returncode:
            # It is refused while a node is down, and its answer may be lost.
            assert done.returncode in (1, 3, 4) and time.monotonic() < deadline, done.err
            await asyncio.sleep(0.5)
        self.counts[f"operator: {command}"] += 1

    def _check_replicas(self):
        cluster = self.cluster
        assert all(map(cluster.pid, self._members)), "a node stopped by itself"
        eventually(lambda: not cluster.admin(*self._members).transactions().transactions)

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
            self._cut_link,
        ]
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            chosen = self._random.sample(harms, self._random.choice([1, 1, 1, 2]))
            if self._kill_all in chosen:
                chosen = [self._kill_all]
            victims = self._random.sample(self._members, len(chosen))
            self._skew(self._random.choice(self._members))
            self.counts.update(f"fault: {harm.__name__[1:].replace('_', ' ')}" for harm in chosen)
            await asyncio.gather(*(harm(id) for harm, id in zip(chosen, victims, strict=True)))
            await asyncio.sleep(self._random.uniform(0.5, 3))

    def _a_while(self):
        return asyncio.sleep(self._random.uniform(0.1, 4))

    async def _kill(self, *ids):
        await asyncio.to_thread(self.cluster.kill, ids)
        await self._a_while()
        for id in ids:
            self._start(id)

    def _start(self, id):
        if id in self._members and not self.cluster.pid(id):
            self.cluster.spawn(id)

    async def _kill_all(self, _):
        await self._kill(*self._members)

    async def _freeze(self, id):
        self.cluster.signal([id], signal.SIGSTOP)
        await self._a_while()
        self.cluster.signal([id], signal.SIGCONT)

    async def _partition(self, id):
        await self._cut([proxy for pair, proxy in self._proxies.items() if id in pair])

    async def _one_way(self, id):
        side = self._random.randrange(2)
        await self._cut([proxy for pair, proxy in self._proxies.items() if pair[side] == id])

    async def _cut_link(self, id):
        other = self._random.choice([member for member in self._members if member != id])
        await self._cut([self._proxies[id, other], self._proxies[other, id]])

    async def _cut(self, proxies):
        for proxy in proxies:
            proxy.connected.clear()
        await self._a_while()
        for proxy in proxies:
            proxy.connected.set()

    def _file(self, name, id):
        return self.cluster.config_path.with_name(f"{name}-{id}")

    def _skew(self, id):
        self.counts["fault: clock jump"] += 1
        _replace(self._file("clock-file", id), str(self._random.choice([-_SKEW_MS, 0, _SKEW_MS])))


def _replace(path, text):
    """In one step, because a node may be reading it."""
    (draft := path.with_suffix(".new")).write_text(text)
    draft.replace(path)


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
