"""All clocks jump ahead together, as when a time server is wrong."""

import asyncio

import pytest

from kvstore import OutcomeUnknown
from tests.sim.scenario import restart, scenario
from txn.clock import SECOND

DAY = 86_400


async def set_clocks(sim, offset, apart=0.0):
    for machine in sim.machines.values():
        machine.clock_offset = offset
        await asyncio.sleep(apart)


def kinds(sim, id=1):
    return {problem.kind for problem in sim.problems(id)}


async def check_unharmed(sim, db):
    version = await db.put("soon", "", ttl=1)
    assert abs(version - sim.machines[1].wall_ns()) < SECOND
    await asyncio.sleep(1.1)
    assert await db.get_many(["soon", "later"]) == [None, b""]
    await restart(sim, 1)
    await sim.until(lambda: not kinds(sim))


@pytest.mark.parametrize(("seconds", "apart"), [(3, 0), (3, 2), (60, 0)])
@scenario()
async def test_a_jump_that_is_undone_within_a_minute_does_no_harm(sim, seconds, apart):
    db = sim.connect()
    await db.put("later", "", ttl=3600)
    await set_clocks(sim, DAY, apart)
    await asyncio.sleep(seconds)
    assert await db.add("n", 1) == 1
    await set_clocks(sim, 0, apart)
    await check_unharmed(sim, db)


@scenario(nodes=1)
async def test_nor_does_it_harm_a_lone_node(sim):
    db = sim.connect()
    await db.put("later", "", ttl=3600)
    await set_clocks(sim, DAY, apart=3)
    assert await db.add("n", 1) == 1
    await set_clocks(sim, 0)
    await check_unharmed(sim, db)


@scenario()
async def test_a_node_that_starts_during_a_jump_keeps_the_time_of_the_others(sim):
    db = sim.connect()
    await db.put("later", "", ttl=3600)
    await set_clocks(sim, DAY, apart=0.1)
    assert kinds(sim) == {"clock_jumped"}
    await restart(sim, 3)
    await sim.place(ann=3)
    assert await db.put("ann", "") < sim.machines[3].wall_ns() - (DAY - 1) * SECOND
    await set_clocks(sim, 0)
    await check_unharmed(sim, db)


@scenario()
async def test_a_jump_that_lasts_is_followed_by_all_and_stops_nobody(sim):
    db = sim.connect()
    await db.put("later", "", ttl=3600)
    await set_clocks(sim, DAY, apart=5)
    while await db.get("later") is not None:
        assert sim.loop.time() < 80
        await asyncio.sleep(0.5)
    await asyncio.sleep(1)
    assert len(sim.serving()) == 3 and not kinds(sim)
    assert all(
        abs(m.node.parts.transport.clock.now() - m.wall_ns()) < SECOND for m in sim.serving()
    )


@scenario()
async def test_a_node_whose_monotonic_clock_stood_still_follows_its_peers_at_once(sim):
    await sim.place(ann=1)
    clock = sim.machines[1].node.parts.transport.clock
    clock._wall._epoch -= 10 * SECOND  # as if its virtual machine had been paused
    clock._highest_physical -= 10 * SECOND
    await asyncio.sleep(1)
    assert abs(clock.wall() - sim.machines[1].wall_ns()) < SECOND // 100 and not kinds(sim)


@scenario()
async def test_cluster_time_that_is_ahead_of_the_wall_clock_is_said_to_be(sim, capsys):
    await sim.connect().put("k", "")
    await set_clocks(sim, -DAY)
    await asyncio.sleep(2)
    assert "ahead of the wall clock; until that catches up" in capsys.readouterr().out
    (problem,) = sim.problems(2)
    assert problem.kind == "time_ahead" and "86,39" in problem.message
    await set_clocks(sim, 0)
    await sim.until(lambda: "time_ahead" not in kinds(sim), seconds=1)


@scenario(history=5)
async def test_a_write_that_is_forgotten_while_it_is_forwarded_is_not_applied_twice(sim):
    await sim.place(ann=1)
    db = sim.connect(2, timeout=3)
    await db.get("zoe")
    db._session.on_loop().pool._by_node.pop(1, None)
    sim.network.cut |= {("test", "node 1"), ("node 1", "test")}  # so it calls through node 2
    await db.get("zoe")
    sim.network.extra_latency = {("node 2", "node 1"): 0.01, ("node 3", "node 1"): 0.01}
    last = sim.replicas_of(b"ann")[3].raft.log.last
    adding = asyncio.ensure_future(db.add("ann", 1, minimum=0))
    followers = [sim.replicas_of(b"ann")[id] for id in (2, 3)]
    await sim.until(lambda: any(follower.raft.log.last > last for follower in followers))
    assert not adding.done()
    sim.machines[1].crash()
    for id in 2, 3:  # as if the jump had lasted
        sim.machines[id].clock_offset = 100
        sim.machines[id].node.parts.transport.clock.wall()
        getattr(
            getattr(sim.machines[id].node.parts.transport.clock, "_wall", None), "follow_jump", int
        )()
    with pytest.raises(OutcomeUnknown):
        await adding
    assert await sim.connect(2).get("ann") == b"1"
