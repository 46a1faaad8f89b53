"""One link between two nodes is broken for good, or names are slow to look up."""

import asyncio
from contextlib import suppress

import pytest

from kvstore import Add, Unavailable
from kvstore.server.peers.router import NotLeader
from kvstore.server.upkeep.reshaping import next_step
from kvstore.storage import directory
from kvstore.v1.admin_pb2 import NodeRequest
from tests.sim.scenario import cut, leader_state, restart, scenario


async def transfer(sim, db):
    began = sim.loop.time()
    sums = (await db.atomic(Add("ann", 1), Add("kim", 1), Add("zoe", 1))).values
    assert sim.loop.time() - began < 3
    return sums


@pytest.mark.parametrize("how", ["silently", "one way", "with a reset"])
@scenario()
async def test_commits_go_on_across_two_leaders_that_cannot_reach_each_other(sim, how):
    await sim.place(ann=1, kim=2, zoe=2)
    db = sim.connect()
    await transfer(sim, db)  # its intents are still at node 2
    sim.cut_link(1, 2)
    if how == "one way":
        sim.network.cut.remove(("node 1", "node 2"))
    elif how == "with a reset":
        sim.network.reset_streams_between(sim.network.cut)
    began = sim.loop.time()
    assert await db.get("zoe") == b"1" and sim.loop.time() - began < 3
    for n in range(2, 12):
        assert await transfer(sim, db) == [n] * 3
        await asyncio.sleep(1)
    for id in 1, 3:
        assert [p.message for p in sim.problems(id)] == ["the link between nodes 1 and 2 is broken"]
    sim.network.cut.clear()
    await sim.until(lambda: not sim.problems(3), seconds=5)


@pytest.mark.parametrize("delay", [0, 0.005, 0.02])
@scenario()
async def test_a_merge_ends_and_service_goes_on_although_a_link_breaks_during_it(sim, delay):
    await sim.place(ann=1, kim=2, zoe=3)
    db, merging = sim.connect(), asyncio.create_task(sim.merge(b"h"))
    await sim.until(lambda: leader_state(sim, b"kim").frozen)
    await asyncio.sleep(delay)
    sim.cut_link(1, 2)
    await transfer(sim, db)
    await asyncio.wait_for(merging, 20)
    assert await transfer(sim, db) == [2] * 3


@scenario()
async def test_a_replica_moves_to_a_node_that_its_leader_cannot_reach(sim):
    await sim.place(ann=1, kim=1, zoe=1)
    db, newcomer = sim.connect(), await sim.add()
    sim.cut_link(1, newcomer)
    removing = asyncio.create_task(sim.remove(3))
    while not removing.done():
        assert sim.loop.time() < 30
        await transfer(sim, db)
        await asyncio.sleep(0.2)
    assert [sorted(range.replicas) for range in sim.ranges()] == [[1, 2, 4]] * 4


@scenario(nodes=5)
async def test_a_transaction_is_recovered_across_a_broken_link(sim):
    await sim.place(ann=1, zoe=2)
    await sim.connect(1).atomic(Add("ann", 1), Add("zoe", 1))
    sim.machines[1].crash()
    for other in set(sim.replicas_of(b"ann")) - {2}:
        sim.cut_link(2, other)
    began = sim.loop.time()
    assert await sim.connect(2).get("zoe") == b"1" and sim.loop.time() - began < 3


@pytest.fixture
def first_release(monkeypatch):
    monkeypatch.setattr(directory, "FORMAT", 1)


@scenario()
async def test_nothing_goes_round_until_all_are_upgraded_and_the_error_says_so(sim, first_release):
    await sim.place(ann=1, zoe=2)
    sim.cut_link(1, 2)
    await asyncio.sleep(2)
    with pytest.raises(Unavailable, match="only once every node has been upgraded"):
        await sim.connect(timeout=0.5).atomic(Add("ann", 1), Add("zoe", 1))


@scenario()
async def test_clients_and_nodes_connect_although_dialling_takes_five_seconds(sim):
    await sim.connect().put("ann", "1")
    sim.network.dial_seconds = 5
    assert await sim.connect(timeout=20).get("ann") == b"1"
    await restart(sim, 3)
    newcomer = await sim.add()
    await sim.until(lambda: newcomer in [machine.id for machine in sim.serving()])


@scenario(log_retention=0)
async def test_a_range_that_shrinks_to_the_two_ends_of_a_broken_link_goes_on(sim):
    await sim.place(ann=1)
    db = sim.connect()
    await db.put("ann", "0")
    await asyncio.sleep(0.1)
    leader = sim.replicas_of(b"ann")[1]
    cut(sim, 1, 2)
    await db.put("ann", "1")  # so node 2 is an entry behind
    step = next_step(leader)
    step.range.replicas.remove(3)
    sim.machines[1].process.spawn(suppressed(leader.leadership.reshape(step)))
    sim.machines[3].crash()
    await asyncio.sleep(3)  # time enough to cut the log
    assert leader.raft.log.base <= sim.replicas_of(b"ann")[2].raft.log.last
    sim.machines[3].start()
    sim.network.cuts_stop_relays = False
    assert await db.add("ann", 1, timeout=5) == 2


@scenario(log_retention=0)
async def test_no_voter_is_removed_if_the_rest_would_wait_for_a_snapshot_over_a_broken_link(sim):
    await sim.place(ann=1)
    db, leader = sim.connect(), sim.replicas_of(b"ann")[1]
    await db.put("ann", "0")
    await asyncio.sleep(0.1)
    sim.cut_link(1, 2)
    await db.put("ann", "1")  # so node 2 is an entry behind
    leader.raft.log.compact(leader.applied.position)
    assert leader.leadership.keeps_up(3) and not leader.leadership.keeps_up(2)
    draining, total = asyncio.ensure_future(sim.change("DrainNode", NodeRequest(id=3))), 1
    while not draining.done():
        assert await db.add("ann", 1, timeout=3) == (total := total + 1)
        assert total < 60 and sim.replicas_of(b"ann")[1].raft.term < 6
        await asyncio.sleep(1)
    await draining
    assert await db.add("ann", 1, timeout=3) == total + 1


async def suppressed(call):
    with suppress(NotLeader):
        await call
