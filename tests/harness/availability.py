"""Service must go on *during* a lasting fault that leaves every range a majority."""

import asyncio
from contextlib import suppress

from kvstore import Add, OutcomeUnknown
from kvstore.protocol.keyspace import USER
from kvstore.v1.admin_pb2 import NodeRequest
from tests.harness.workloads import NOT_APPLIED
from txn.errors import Refused

_KEYS = [f"{letter}/available" for letter in "admsz"]


def _cut_link(sim, one, other):
    sim.cut_link(one.id, other.id)


def _cut_link_one_way(sim, one, other):
    sim.network.cut.add((one.name, other.name))


def _reset_link(sim, one, other):
    sim.cut_link(one.id, other.id)
    sim.network.reset_streams_between(sim.network.cut)


def _full_disk(sim, one, other):
    one.disk.nearly_full = True


def _joint_clock_jump(sim, one, other):
    for machine in sim.present():
        machine.clock_jump = 86_400


def _power_cut(sim, one, other):
    one.crash(power_cut=True)


def _stranger(sim, one, other):
    one.crash()
    sim.start_stranger(one.id)


def _disk_that_takes_nothing(sim, one, other):
    one.disk.quite_full = True


_LINK_FAULTS = [_cut_link, _cut_link, _cut_link_one_way, _reset_link]
_LONGEST_PAUSES = {
    **dict.fromkeys([*_LINK_FAULTS, _full_disk, _joint_clock_jump], 3),
    # These take an election, and a merge that they interrupt must be called off.
    **dict.fromkeys([_power_cut, _stranger, _disk_that_takes_nothing], 8),
}


async def check_serves_during_a_fault(sim, random, counts):
    """Call on a cluster that has settled. It is left damaged."""
    if any(len(range.replicas) < 3 for range in sim.ranges()):
        return
    one, other = random.sample([sim.machines[id] for id in random.choice(sim.ranges()).replicas], 2)
    can_relay = all(machine.node.parts.transport.nodes.version > 1 for machine in sim.serving())
    fault = random.choice([f for f in _LONGEST_PAUSES if can_relay or f not in _LINK_FAULTS])
    name, longest = fault.__name__[1:].replace("_", " "), _LONGEST_PAUSES[fault]
    db = sim.connect(timeout=1)
    deed = asyncio.create_task(_reshape(sim, random, may_move=fault in _LINK_FAULTS))
    await asyncio.sleep(random.choice([0.02, 0.6]) * random.random())

    sim.note(f"LASTING FAULT {name}, {one.name} and {other.name}")
    counts[f"served during: {name}"] += 1
    fault(sim, one, other)
    began = served_at = sim.loop.time()
    while served_at < began + 2.5:
        with suppress(*NOT_APPLIED, OutcomeUnknown):
            await db.atomic(*(Add(key, 1) for key in random.sample(_KEYS, len(_KEYS))))
            await db.get_many(_KEYS)
            served_at = sim.loop.time()
        assert sim.loop.time() - served_at < longest, f"no service for {longest} s: {name}"
        await asyncio.sleep(0.1)
    deed.cancel()


async def _reshape(sim, random, may_move):
    starts = [r.span.start[1:] for r in sim.ranges() if r.span.start > USER]
    with suppress(Refused):
        match random.choice(["nothing", "split", "merge", "move"]):
            case "split":
                await sim.split(random.choice(_KEYS).encode())
            case "merge" if starts:
                await sim.merge(random.choice(starts))
            case "move" if may_move:
                await sim.change("DrainNode", NodeRequest(id=random.choice(sim.serving()).id))
