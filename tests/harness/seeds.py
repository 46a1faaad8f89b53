"""One simulated run: the seed picks the cluster, the workloads and the faults.

scripts/sim --seeds 2000      run many, on all cores
scripts/sim --replay 17       run one, and print its trace
"""

import asyncio
import multiprocessing
import os
import re
import sys
import time
import traceback
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from random import Random
from unittest.mock import patch

import click

from kvstore.client.transport import pacer
from kvstore.server.peers import peers
from kvstore.server.ranges import checkpoints, lifecycle, replica, retention, snapshots
from kvstore.server.ranges.leader import leadership, range_load
from kvstore.server.upkeep import merger, placer
from kvstore.storage import directory, journal, state
from raft import Raft
from tests.harness import feed_workloads, saga_workloads, workloads
from tests.harness.availability import check_serves_during_a_fault
from tests.harness.backup_workload import Backups
from tests.harness.monitors import RaftMonitor
from tests.harness.nemesis import Nemesis
from tests.harness.operator import Operator
from tests.harness.settling import awaits_recovery, check_settles
from tests.harness.simulation import Simulation
from tests.harness.virtual_loop import current_process
from txn import coordinator, feed, reads, recovery
from txn.machine import participant, range_machine, reshape
from txn.store import mvcc, unchanged

WORKLOADS = [*workloads.ALL, *feed_workloads.ALL, saga_workloads.Sagas, Backups]
_HIGHEST_FORMAT = directory.FORMAT

RARE_PATHS = {
    "recovery": (recovery.Recovery, "_probe"),
    "abort": (coordinator.Coordinator, "_abort"),
    "snapshot": (lifecycle.ReplicaLifecycle, "install"),
    "split": (reshape, "split"),
    "merge": (reshape, "merge"),
    "merge called off": (merger.Merger, "_thaw"),
    "dropped replica": (lifecycle.ReplicaLifecycle, "_drop"),
    "collected version": (mvcc.Versions, "discard"),
    "uncertainty": (reads.Uncertain, "__init__"),
    "read of an overdue key": (leadership.Leadership, "await_entry"),
    "relayed envelope": (peers.Peers, "_on_relayed"),
    "bundled commit": (participant.Participant, "_prepare_bundle"),
}


@dataclass
class Report:
    seed: int
    counts: Counter
    digest: str
    failure: str | None

    @property
    def reason(self):
        return [line for line in self.failure.splitlines() if re.match(r"[\w.]+(: |$)", line)][-1]


class Clients:
    """Processes that each run a few callers on one client."""

    def __init__(self, sim, loads):
        self._sim, self._loads, self._random = sim, loads, sim.new_random()
        self._pause_seconds = self._random.choice([0.05, 0.15, 0.4])
        self._running = {}
        self._stopping = False

    def names(self):
        return [process.name for process in self._running]

    def add(self):
        process = self._sim.new_process()
        self._running[process] = process.spawn(self._live(self._sim.new_random()))

    def replace_one(self):
        process = self._random.choice(list(self._running))
        del self._running[process]
        process.kill()
        self.add()

    async def finish(self):
        self._stopping = True
        await asyncio.gather(*self._running.values())

    async def _live(self, random):
        ids = [machine.id for machine in self._sim.present()]
        random.shuffle(ids)
        db = self._sim.connect(*ids, timeout=random.choice([0.3, 2, 6]))
        callers = random.choice([1, 2, 2, 4])

        async def call(only_glance):
            while not self._stopping:
                # Calls that are made together travel together.
                burst = random.choices(self._loads, k=random.choice([1, 1, 1, 2, 5]))
                await asyncio.gather(*(load.run_step(db, only_glance) for load in burst))
                await asyncio.sleep(random.random() ** 3 * self._pause_seconds * callers)

        try:
            await asyncio.gather(*(call(only_glance=n == 1) for n in range(callers)))
        except Exception as error:
            if current_process().alive:
                self._sim.fail(error)
        await db.close()


def run_seed(seed, echo=False):
    random, counts = Random(seed), Counter()
    sim = Simulation(
        seed,
        nodes=random.choice([1, 3, 3, 3, 3, 5]),
        echo=echo,
        replicas=random.choice([1, 3, 3, 3, 3, 5]),
        splits=tuple(
            sorted(random.sample([b"c", b"h", b"p", b"v"], random.choice([0, 1, 2, 2, 3])))
        ),
        max_clock_offset=random.choice([0.05, 0.25]),
        log_retention=random.choice([0, 0, 2000, 1 << 20]),
        history=random.choice([1, 3, 3600, 3600]),
        range_max_size=random.choice([150, 600, 1 << 20, 1 << 20]),
        range_max_load=random.choice([10, 1000]),
        dead_after=random.choice([1, 300]),
        snapshot_rate=random.choice([50_000, 1 << 30]),
        zones=random.choice(["", "", "ab", "aabc"]),
    )
    monitor, failure = RaftMonitor(sim), None
    with ExitStack() as patches:
        for change in *_variations(random), *_probes(monitor, counts):
            patches.enter_context(change)
        try:
            sim.run(partial(_scenario, random=random, monitor=monitor, counts=counts))
        except Exception:
            failure = traceback.format_exc()
    counts["virtual seconds"] = round(sim.loop.time())
    return Report(seed, counts, sim.digest, failure)


def _variations(random):
    """Limits that a short run would never reach are lowered at random."""
    settings = replace(
        replica.SETTINGS, max_append_bytes=1, max_inflight_appends=random.choice([1, 2])
    )
    changes = [
        patch.object(replica, "SETTINGS", settings),
        patch.object(replica, "_CATCH_UP_LOG_BYTES", 20_000),
        patch.object(checkpoints, "_INTERVAL_SECONDS", 0.1),
        patch.object(checkpoints, "_DUE_BYTES", 2000),
        patch.object(state, "_SLICE_ROWS", 5),
        patch.object(journal, "_FILE_BYTES", random.choice([1, 4, 16]) * journal.PAGE_BYTES),
        patch.object(journal, "_BIG_COMMIT_BYTES", 1000),
        patch.object(snapshots, "_CHUNK_ROWS", 20),
        patch.object(range_machine, "_BATCH_BUDGET_BYTES", 1),
        patch.object(unchanged, "_SMALL_SPAN_ROWS", 1),
        patch.object(mvcc, "INLINE_BYTES", 3),
        patch.object(reads, "PAGE_ROWS", 5),
        patch.object(feed, "PAGE_BYTES", 1),
        patch.object(feed, "_PAGE_ROWS", 7),
        patch.object(range_machine, "_EXPIRIES_PER_BATCH", 1),
        patch.object(pacer, "_FEW", 1),
        patch.object(lifecycle, "_PAGE_ROWS", 2),
        patch.object(range_load, "SUSTAINED_SECONDS", 1),
        patch.object(range_load, "COLD_SECONDS", 1),
        patch.object(retention, "_LEAST_OUTCOME_SECONDS", 4),
        patch.object(placer, "_INTERVAL_SECONDS", 0.05),
    ]
    # Such a cluster uses only what the first release knows, unless its nodes are upgraded.
    older = [patch.object(directory, "FORMAT", 1)] * (random.random() < 0.15)
    return [change for change in changes if random.random() < 0.5] + older


def _probes(monitor, counts):
    def counting(name, original):
        def call(*args):
            counts[f"path: {name}"] += 1
            return original(*args)

        return call

    def take_committed(self, max_bytes):
        entries = original_take(self, max_bytes)
        if entries and current_process().alive:
            monitor.on_apply(self, entries)
        return entries

    original_take = Raft.take_committed
    yield patch.object(Raft, "take_committed", take_committed)
    for name, (owner, attribute) in RARE_PATHS.items():
        yield patch.object(owner, attribute, counting(name, getattr(owner, attribute)))


async def _scenario(sim, random, monitor, counts):
    # With clocks beyond the maximum offset, only single keys are promised anything.
    wild_clocks = len(sim.machines) > 1 and random.random() < 0.12
    if wild_clocks:
        kinds = [workloads.Registers, partial(workloads.Counters, across_ranges=False)]
    elif random.random() < 0.08:  # its locks would hold up the others' scans and watches
        kinds = [saga_workloads.Prepared, workloads.Counters]
    else:
        kinds = random.sample(WORKLOADS, random.choice([1, 2, 2, 3]))
    loads = [kind(f"w{n}", sim.new_random(), sim.note) for n, kind in enumerate(kinds)]
    clients = Clients(sim, loads)
    nemesis = Nemesis(sim, monitor, clients, wild_clocks)
    operator = Operator(sim, [key for load in loads for key in load.keys])
    db = sim.connect(timeout=20)
    for load in loads:
        await load.set_up(db)
    await sim.until(lambda: len(sim.serving()) == len(sim.machines))
    sim.cluster = sim.machines[
        1
    ].node.parts.transport.peers.cluster_id.hex()  # a stranger may be all that answers
    for _ in range(random.randint(2, 4)):
        clients.add()
    try:
        seconds = random.uniform(2, 8)
        nemesis.is_size_fixed = random.random() < 0.25
        if nemesis.is_size_fixed:
            directory.FORMAT = _HIGHEST_FORMAT  # each node is upgraded when it next starts
        await asyncio.gather(
            nemesis.run(seconds), operator.run(0 if nemesis.is_size_fixed else seconds)
        )
        await _recover(sim, wild_clocks)
        await operator.finish()
        if nemesis.wiped is not None:
            await operator.remove(nemesis.wiped)
        await clients.finish()
        db = sim.connect(timeout=20)
        for key in "a", "d", "m", "s", "z":
            await db.put(f"{key}/progress", "")
        if sim.config.history < 10:  # a snapshot would expire while it waited for a recovery
            await sim.until(lambda: not awaits_recovery(sim))
        for load in loads:
            await load.check(db)
        await check_settles(sim)
        if random.random() < 0.4:
            await check_serves_during_a_fault(sim, random, counts)
    finally:
        counts.update({f"fault: {k}": n for k, n in (nemesis.counts + sim.network.faults).items()})
        counts.update({f"operator: {deed}": n for deed, n in operator.counts.items()})
        for load in loads:
            counts.update(load.stats)


async def _recover(sim, wild_clocks):
    def all_serve():
        for stopped in sim.present():
            # A first start needs room, and says so.
            is_excused = wild_clocks or "is full" in (stopped.last_words or "is full")
            assert is_excused, stopped.last_words
            stopped.start()
        # One whose addition was cut short waits to join, and is no part of the cluster.
        members = [
            m
            for m in sim.present()
            if not m.node or m.node._directory.identity.HasField("initial_config")
        ]
        return all(machine in sim.serving() for machine in members)

    await sim.until(all_serve, seconds=20)


def run_seeds(seeds, initializer=None):
    """Yields the reports as they come."""
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), initializer) as pool:
        yield from pool.imap_unordered(run_seed, seeds)


@click.command(help=__doc__.replace("\n\n", "\n\n\b\n"))
@click.option("--seeds", default=100, show_default=True, help="How many to run.")
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--replay", type=int, metavar="SEED")
def main(seeds, first, replay):
    if replay is not None:
        report = run_seed(replay, echo=True)
        print(report.failure or "passed", f"trace {report.digest}", sep="\n")
        sys.exit(report.failure is not None)
    totals, failed, started = Counter(), 0, time.monotonic()
    for report in run_seeds(range(first, first + seeds)):
        totals += report.counts
        totals.update(f"seeds with {name}" for name in report.counts if name.startswith("path"))
        if report.failure:
            failed += 1
            print(f"seed {report.seed}: {report.reason[:200]}", flush=True)
    for name, number in sorted(totals.items()):
        print(f"{number:12,}  {name}")
    print(
        f"{seeds - failed:,} seeds passed and {failed} failed in {time.monotonic() - started:.0f} s"
    )
    sys.exit(failed > 0)


if __name__ == "__main__":
    main(prog_name="scripts/sim")
