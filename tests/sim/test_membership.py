import asyncio
from contextlib import suppress

import pytest

from kvstore import Put, Unavailable
from kvstore.v1.admin_pb2 import AddNodeRequest, NodeRequest
from kvstore.v1.kv_pb2 import BeginRequest
from kvstore.v1.peer_pb2 import Envelope
from kvstore.v1.stored_pb2 import ReplicaState
from tests.harness.fake_disk import FakeDisk
from tests.harness.settling import check_settles
from tests.sim.scenario import cut, restart, scenario, serve
from txn.errors import Refused


def homes(sim):
    return [sorted(r.replicas) for r in sim.ranges()]


@scenario(nodes=1)
async def test_a_client_follows_a_cluster_that_replaces_all_its_nodes(sim):
    db = sim.connect()
    await db.put("ann", "1")
    for _ in range(3):
        await sim.add()
    await sim.remove(1)
    await sim.until(lambda: sim.machines[1].is_gone)
    assert homes(sim) == [[2, 3, 4]] * 4
    assert await db.add("ann", 1) == 2
    await check_settles(sim)


@scenario()
async def test_a_cluster_shrinks_to_one_node(sim):
    db = sim.connect()
    await db.put("ann", "1")
    await sim.remove(1)
    await sim.remove(2)
    await restart(sim, 3)
    assert await db.add("ann", 1) == 2
    with pytest.raises(Refused, match="node 3 cannot leave: no other node would be left"):
        await sim.remove(3)


@scenario()
async def test_a_removal_that_would_lose_a_quorum_is_refused_and_changes_nothing(sim):
    await sim.place(ann=1)
    sim.machines[3].crash()
    await asyncio.sleep(1)
    with pytest.raises(Refused, match="would lack a majority while node 3 is down"):
        await sim.remove(2)
    await asyncio.sleep(3)
    assert (
        homes(sim) == [[1, 2, 3]] * 4
        and sim.machines[1].node.parts.transport.nodes.metadata.edition == 1
    )


@scenario(nodes=4, dead_after=30)
async def test_the_replicas_of_a_dead_node_are_rebuilt_and_it_gets_its_share_on_return(sim):
    db = sim.connect()
    await db.atomic(*(Put(key, "v") for key in "amz"))
    before = homes(sim)
    sim.machines[1].crash(power_cut=True)
    await asyncio.sleep(25)
    assert homes(sim) == before
    await asyncio.sleep(15)
    assert homes(sim) == [[2, 3, 4]] * 4
    sim.machines[1].start()
    await sim.until(lambda: sum(1 in home for home in homes(sim)[1:]) == 2)
    await check_settles(sim)


@scenario()
async def test_a_wiped_node_is_replaced_under_a_new_id(sim):
    db = sim.connect()
    await db.put("ann", "1")
    wiped = sim.machines[3]
    wiped.crash()
    wiped.disk, wiped._joins = FakeDisk("new disk", sim.new_random()), True
    wiped.start()
    await sim.until(lambda: wiped.last_words)
    assert "it has lost its votes" in wiped.last_words
    wiped.is_gone = True
    await sim.remove(3)
    await sim.add()
    assert homes(sim) == [[1, 2, 4]] * 4
    with pytest.raises(Refused, match="an id is never used again"):
        await sim.change("AddNode", AddNodeRequest(id=3, address="elsewhere:1"))


@scenario(nodes=4)
async def test_a_node_that_was_removed_while_it_was_down_stops_when_it_returns(sim):
    await sim.connect().put("ann", "1")
    sim.machines[1].crash()
    await asyncio.sleep(1)
    await sim.remove(1)
    sim.machines[1].start()
    await sim.until(lambda: sim.machines[1].is_gone)
    assert "has been removed" in sim.machines[1].last_words


@scenario(splits=())
async def test_a_newcomer_has_no_vote_until_it_has_caught_up(sim):
    db = sim.connect()
    await db.put("ann", bytes(100_000))
    newcomer = sim.new_machine()
    newcomer.disk.sync_seconds = 0.1
    await sim.add(newcomer)
    draining = asyncio.ensure_future(sim.change("DrainNode", NodeRequest(id=1)))
    await sim.until(lambda: 4 in sim.ranges()[1].learners)
    await sim.until(lambda: 4 in sim.ranges()[1].replicas)
    machine = sim.replicas_of(b"ann")[4].machine
    assert machine.versions.current(b"uann")[0] == bytes(100_000)
    await draining


@scenario(nodes=4, splits=())
async def test_a_node_never_takes_back_a_replica_from_before_its_removal(sim):
    await sim.connect().put("ann", "1")
    await asyncio.sleep(2)
    old = sim.ranges()[1]
    node = sim.machines[old.replicas[0]].node
    stale = ReplicaState(range=old)
    await sim.change("DrainNode", NodeRequest(id=node.id))
    await sim.until(lambda: not node.replicas)
    await asyncio.sleep(2)
    await restart(sim, node.id)
    assert not sim.machines[node.id].node.parts.store.lifecycle.would_take(stale)


@scenario(nodes=1)
async def test_a_newcomer_with_a_wrong_clock_stops_and_harms_nobody(sim):
    db, newcomer = sim.connect(), sim.new_machine()
    newcomer.clock_offset = 5
    adding = asyncio.ensure_future(sim.add(newcomer))
    await sim.until(lambda: newcomer.last_words)
    adding.cancel()
    assert "max_clock_offset" in newcomer.last_words
    await restart(sim, 1)
    assert await db.add("ann", 1) == 1 and homes(sim) == [[1]] * 4


@scenario(nodes=1)
async def test_a_snapshot_sees_every_commit_while_ranges_have_fewer_voters_than_they_want(sim):
    sim.machines[1].clock_offset = 0.2
    db = sim.connect()
    await db.put("ann", "old")
    newcomers = [sim.new_machine(), sim.new_machine()]
    for machine in newcomers:
        machine.disk.nearly_full = True  # so it takes no replica
    adding = asyncio.gather(*map(sim.add, newcomers))
    await sim.until(lambda: len(sim.machines[1].node.parts.transport.nodes.holders) == 3)
    await asyncio.sleep(1)
    sim.isolate(1)
    version = await db.put("ann", "new")
    assert (await serve(sim, 2, "begin", BeginRequest())).version >= version
    assert not adding.done()


@scenario(nodes=4)
async def test_a_drained_node_still_knows_who_leads(sim):
    await asyncio.sleep(1)
    await sim.change("DrainNode", NodeRequest(id=1))
    node = sim.machines[1].node
    await sim.until(lambda: not node.replicas)
    assert all(route.leader for route in node.parts.transport.route_table.routes)


def bystander(sim, *busy):
    """A voter of the first range of user keys that leads neither range 0 nor any of `busy`."""
    placer = next(m.id for m in sim.serving() if (r := m.node.replicas.get(0)) and r.leadership)
    return next(id for id in sim.ranges()[1].replicas if id not in (placer, *busy))


@scenario(nodes=4, splits=(), dead_after=5)
async def test_a_node_that_stood_in_vain_and_lost_its_replica_still_finds_the_leader(sim):
    await asyncio.sleep(2)
    leader = sim.leader_of(b"ann")
    loser, replica = bystander(sim, leader), sim.replicas_of(b"ann")[leader]
    for other in sim.machines:
        cut(sim, loser, other)
    replica.leadership.leader.hand_over(loser)
    replica.wake()
    await asyncio.sleep(0.2)
    sim.isolate(loser)
    assert sim.replicas_of(b"ann")[loser].raft.term > replica.raft.term
    await sim.until(lambda: loser not in sim.ranges()[1].replicas)
    sim.network.cut.clear()
    route_of = sim.machines[loser].node.parts.transport.route_table.route_of
    await sim.until(lambda: route_of(b"uann").leader == leader, seconds=1)


@scenario(nodes=4, splits=())
async def test_a_leader_with_a_full_disk_can_be_drained(sim):
    await asyncio.sleep(2)
    await sim.place(ann=(full := bystander(sim)))
    sim.machines[full].disk.nearly_full = True
    await asyncio.wait_for(sim.change("DrainNode", NodeRequest(id=full)), 10)


@scenario(splits=(b"c", b"f", b"i", b"l"), dead_after=5)
async def test_a_learner_whose_disk_fills_holds_up_no_repair(sim):
    full = sim.new_machine()

    def fill(sender, receiver, data):
        if any(full.id in info.range.learners for info in Envelope.FromString(data).range_infos):
            full.disk.nearly_full = True

    sim.network.taps.append(fill)
    await sim.add(full)
    await sim.until(lambda: full.disk.nearly_full)
    await sim.add()
    sim.machines[3].crash()
    await sim.until(lambda: not any(3 in home for home in homes(sim)))


@scenario(nodes=2)
async def test_the_last_node_starts_although_only_its_log_knows_that_the_other_has_left(sim):
    db, survivor = sim.connect(), sim.machines[1]
    await db.put("ann", "1")
    await sim.change("DrainNode", NodeRequest(id=2))
    sim.network.extra_latency = {("node 2", "node 1"): 0.1}  # so the new metadata does not reach it
    removing = asyncio.create_task(sim.ask(2, "RemoveNode", NodeRequest(id=2)))
    await sim.until(lambda: sim.machines[2].node.parts.transport.nodes.is_removed)
    survivor.crash(power_cut=True)
    await asyncio.gather(removing, return_exceptions=True)
    await sim.until(lambda: sim.machines[2].is_gone)
    await restart(sim, 1)
    assert await db.add("ann", 1) == 2


@scenario(nodes=2)
async def test_the_last_node_starts_although_the_drained_one_has_died(sim):
    await sim.connect().put("ann", "1")
    await sim.change("DrainNode", NodeRequest(id=2))
    sim.machines[2].crash()
    await restart(sim, 1)
    await sim.until(lambda: all(list(range.replicas) == [1] for range in sim.ranges()))
    await sim.remove(2)
    assert await sim.connect(1).add("ann", 1) == 2


@scenario(nodes=2)
async def test_a_node_that_was_cut_off_until_all_its_peers_had_left_does_no_harm(sim):
    await sim.connect().put("ann", "1")
    await sim.change("DrainNode", NodeRequest(id=2))
    sim.isolate(2)
    while not (await sim.ask(1, "RemoveNode", NodeRequest(id=2))).done:
        pass
    newcomer = sim.new_machine()
    await asyncio.sleep(0.05)
    address = sim.config.node(newcomer.id).address
    while not (await sim.ask(1, "AddNode", AddNodeRequest(id=newcomer.id, address=address))).done:
        pass
    while not sim.machines[1].is_gone:
        with suppress(Refused):
            await sim.ask(newcomer.id, "RemoveNode", NodeRequest(id=1))
        await asyncio.sleep(0.1)
    sim.network.cut.clear()
    await asyncio.sleep(5)
    assert sim.machines[2].node.is_open and sim.problems(2)
    with pytest.raises(Unavailable):
        await sim.connect(2).get("ann", timeout=3)
    assert await sim.connect(2, newcomer.id).add("ann", 1) == 2
    await check_settles(sim)


@scenario(nodes=1)
async def test_a_full_disk_spends_no_reserve_on_a_change_of_members(sim):
    await sim.connect().put("ann", "1")
    sim.machines[1].disk.nearly_full = True
    await asyncio.sleep(1)
    with pytest.raises(Refused, match="disk of node 1 is full"):
        await sim.ask(1, "AddNode", AddNodeRequest(id=2, address="node-2:1"))
