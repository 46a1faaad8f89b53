"""A node of another cluster turns up at a known address."""

import asyncio

import pytest

from kvstore import InvalidRequest, Unavailable
from tests.sim.scenario import scenario


async def put_stranger_at(sim, id, **settings):
    await sim.connect().put("old", "1")
    sim.machines[id].crash()
    stranger = sim.start_stranger(id, **settings)
    await sim.until(lambda: stranger.node and stranger.node.is_serving)
    await asyncio.sleep(0.5)
    return stranger


async def check_all_go_to_our_cluster(sim, *ids, **options):
    for n in range(10):
        async with sim.connect(*ids, **options) as db:
            for key in "ann", "kim", "zoe":
                assert await db.add(key, 1) == n + 1
            assert await db.get("old") == b"1"


@pytest.mark.parametrize("ids", [(1, 2, 3), (3, 2, 1)])
@scenario()
async def test_the_majority_of_the_endpoints_decides_although_the_stranger_is_quicker(sim, ids):
    await put_stranger_at(sim, 3)
    sim.network.extra_latency = {(f"node {id}", "test"): 0.3 for id in (1, 2)}
    await check_all_go_to_our_cluster(sim, *ids)


@scenario()
async def test_endpoints_that_are_tied_are_refused_by_name(sim):
    await put_stranger_at(sim, 3, name="other")
    with pytest.raises(InvalidRequest, match=r"node-2:1 is in cluster \(.* in cluster 'other'"):
        await sim.connect(2, 3).put("ann", "")


@scenario(name="orders")
async def test_a_name_or_an_id_settles_it(sim):
    await put_stranger_at(sim, 3, name="other")
    await check_all_go_to_our_cluster(sim, 3, 2, cluster="orders")
    assert await sim.connect(cluster="other").get("old") is None
    assert await sim.connect(
        3, 2, cluster=sim.machines[1].node.parts.transport.peers.cluster_id.hex()
    ).get("old")
    with pytest.raises(Unavailable, match=r"it belongs to cluster 'other' .*, not to 'orders'"):
        await sim.connect(3, cluster="orders", timeout=1).put("ann", "")


@scenario(nodes=1)
async def test_a_client_does_not_drift_to_the_cluster_that_replaces_its_own(sim):
    db = sim.connect(timeout=1)
    await db.put("ann", "1")
    await put_stranger_at(sim, 1)
    with pytest.raises(Unavailable, match="and this client talks to cluster"):
        await db.get("ann")
    with pytest.raises(Unavailable, match="and this client talks to cluster"):
        await type(db)(db._session.sibling()).put("ann", "2")


@scenario(nodes=1)
async def test_a_wiped_first_node_founds_a_cluster_that_nobody_uses_and_says_so(sim, capsys):
    await sim.until(sim.serving)
    for _ in range(2):
        await sim.add()
    await sim.place(ann=1, kim=1, zoe=1)
    wiped = await put_stranger_at(sim, 1)
    await check_all_go_to_our_cluster(sim, 2, 3)
    assert "if it was theirs and has lost its data directory, stop it" in capsys.readouterr().out
    assert wiped.node.is_serving  # anybody could make such calls
    assert wiped.node.parts.admin.describe().nodes[0].condition.is_called_by_strangers
    assert "other_cluster" in [problem.kind for problem in sim.problems(2)]
    wiped.crash()
    await sim.until(lambda: "other_cluster" not in [problem.kind for problem in sim.problems(2)])


@scenario()
async def test_an_endpoint_that_failed_before_is_waited_for_when_it_is_dialled_again(sim):
    await put_stranger_at(sim, 3)
    db, names = sim.connect(), ("node 1", "node 2", "stranger 3")
    sim.network.cut |= {pair for name in names for pair in [(name, "test"), ("test", name)]}
    with pytest.raises(Unavailable):
        await db.get("old", timeout=6)
    await asyncio.sleep(10)
    sim.network.cut.clear()
    sim.network.extra_latency = {(f"node {id}", "test"): 0.01 for id in (1, 2)}
    assert await db.get("old") == b"1"


@scenario()
async def test_a_cluster_that_has_only_a_minority_of_the_endpoints_is_warned_of(sim, capsys):
    await put_stranger_at(sim, 3, name="other")
    await sim.connect().get("old")
    assert "most endpoints are silent" not in capsys.readouterr().out
    for id in 1, 2:
        sim.machines[id].crash()
    await sim.connect().get("old")
    assert "silent and no members of cluster 'other'" in capsys.readouterr().out
