import asyncio

import pytest

from kvstore import Put
from kvstore.server.peers.wall_clock import HOLD_SECONDS
from kvstore.v1.kv_pb2 import GetRequest, Uncertainty
from tests.sim.scenario import cut, leader_state, restart, scenario, serve
from txn.clock import SECOND


def begin_at(sim, node, key):
    return serve(sim, node, "get", GetRequest(keys=[key], uncertainty=Uncertainty()))


@scenario(nodes=1)
async def test_versions_do_not_go_back_over_a_restart_with_the_clock_set_back(sim):
    db = sim.connect()
    await db.put("k", "old")
    await asyncio.sleep(5)
    view = await db.snapshot()
    assert await view.get("k") == b"old"
    sim.machines[1].clock_offset = -3600
    await restart(sim, 1)
    assert await db.put("k", "new") > view.version
    assert await view.get("k") == b"old"


@scenario(nodes=1)
async def test_a_lone_node_gives_out_no_version_that_it_could_forget(sim):
    db, machine = sim.connect(), sim.machines[1]
    await db.put("k", "v")
    machine.disk.sync_seconds = 1000
    await asyncio.sleep(2)
    view = asyncio.ensure_future(db.snapshot())
    await asyncio.sleep(0.1)
    machine.disk.sync_seconds, machine.clock_offset = 0.001, -60
    await restart(sim, 1)
    assert await (await view).get("k") == b"v"


@scenario()
async def test_a_new_leader_does_not_write_below_a_read_that_the_old_one_served(sim):
    for id, offset in (1, 0.12), (2, -0.12), (3, -0.12):
        sim.machines[id].clock_offset = offset
    await sim.place(ann=1)
    read = await begin_at(sim, 1, b"ann")
    sim.machines[1].crash()
    assert await sim.connect(2, 3).put("ann", "new") > read.version


@scenario(nodes=5)
async def test_a_restarted_node_does_not_lift_its_peers_clocks_to_its_ceiling(sim):
    await sim.place(ann=1)
    for _ in range(5):
        sim.machines[2].crash()
        sim.machines[2].start()
        for _ in range(70):
            await asyncio.sleep(0.01)
            assert (
                sim.machines[1].node.parts.transport.clock.now() - sim.machines[1].wall_ns()
                < SECOND // 100
            )


@pytest.mark.parametrize("offset", [3600, 1, -1])
@scenario()
async def test_a_node_beyond_the_maximum_offset_stops_and_drags_no_clock_along(sim, offset):
    await sim.place(ann=1)
    db, rogue = sim.connect(), sim.machines[1]
    rogue.clock_offset = offset
    if offset > 1:  # until then it keeps the time that it had
        await asyncio.sleep(HOLD_SECONDS - 0.5)
        assert len(sim.serving()) == 3
    for _ in range(100):
        began, version = sim.machines[2].wall_ns(), await db.put("ann", "")
        assert began - SECOND // 4 < version <= sim.machines[2].wall_ns()
        await asyncio.sleep(0.01)
    assert "from most of its peers', and max_clock_offset is 250 ms" in rogue.last_words
    assert len(sim.serving()) == 2
    rogue.clock_offset = 0
    await restart(sim, 1)


@scenario()
async def test_a_cluster_whose_clocks_were_all_set_back_says_so(sim):
    await sim.connect().put("k", "")
    for machine in sim.machines.values():
        machine.crash()
        machine.clock_offset = -3600
        machine.start()
    await sim.until(lambda: all(machine.last_words for machine in sim.machines.values()))
    assert "s behind where it was in the last run" in sim.machines[1].last_words


@scenario()
async def test_a_clients_timestamp_moves_no_clock(sim):
    await sim.place(ann=1)
    node = sim.machines[1]
    reading = serve(sim, 1, "get", GetRequest(keys=[b"ann"], at=node.wall_ns() + SECOND // 5))
    await asyncio.sleep(0.1)
    assert node.node.parts.transport.clock.now() - node.wall_ns() < SECOND // 100
    assert (await reading).version <= node.wall_ns()


async def commit_with_a_slow_participant(sim):
    """Node 1 is fast and coordinates. Node 4 leads "zoe"; it and node 5 are slow."""
    for id in 4, 5:
        sim.machines[id].clock_offset = -0.2
    await sim.place(ann=1, zoe=4)
    for fast in 1, 2, 3:
        cut(sim, fast, 5)
    return (await sim.connect(1).atomic(Put("ann", "1"), Put("zoe", "1"))).version


@scenario(nodes=5)
async def test_an_intent_inside_the_uncertainty_interval_is_waited_for(sim):
    version = await commit_with_a_slow_participant(sim)
    cut(sim, 1, 4)  # so the intent stays
    (intent,) = leader_state(sim, b"zoe").locks
    node = sim.machines[5]
    window = Uncertainty(limit=node.wall_ns() + SECOND // 4)
    assert node.wall_ns() < intent.prepared_at <= version <= window.limit
    reading = serve(
        sim, 4, "get", GetRequest(keys=[b"zoe"], at=node.wall_ns(), uncertainty=window), 5
    )
    await asyncio.sleep(0.1)
    assert not reading.done()
    sim.network.cut.clear()
    assert (await reading).entries[0].version == version
