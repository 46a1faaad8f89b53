import asyncio

import pytest

import kvstore
from kvstore import Delete, Put
from kvstore.v1.admin_pb2 import NodeRequest
from tests.harness.settling import check_settles
from tests.sim.scenario import scenario

BIG = bytes(5000)


def rows(sim, id, table):
    return sim.machines[id].disk.databases["state.mdb"].current().tables[table]


@scenario(history=10)
async def test_all_but_the_current_values_goes_although_the_ranges_are_idle(sim):
    db = sim.connect()
    for _ in range(5):
        await db.atomic(Put("ann", BIG), Put("kim", "small"), Put("zoe", BIG))
    await db.atomic(Delete("kim"), Delete("zoe"))
    await asyncio.sleep(80)
    for id in sim.machines:
        assert list(rows(sim, id, "latest")) == [b"uann"] and len(rows(sim, id, "blobs")) == 1
        assert not rows(sim, id, "history") and not rows(sim, id, "memory")
    assert await db.get("ann") == BIG


@scenario(history=10)
async def test_an_old_read_is_right_until_it_is_refused(sim):
    db = sim.connect()
    version = await db.put("ann", BIG)
    tx = db.transaction()
    assert await tx.get("ann") == BIG
    await db.delete("ann")
    began = sim.loop.time()
    with pytest.raises(kvstore.HistoryExpired):
        while True:
            assert await db.get("ann", at=version) == BIG
            await asyncio.sleep(0.25)
    assert 9.5 < sim.loop.time() - began < 10.5

    await sim.until(lambda: not any(rows(sim, id, "latest") for id in sim.machines))
    tx.put("ann", "as if nothing had happened")
    with pytest.raises(kvstore.HistoryExpired):
        await tx.commit()


@scenario(history=2)
async def test_a_replica_that_lags_collects_nothing_that_its_log_still_needs(sim):
    await sim.place(ann=1)
    db = sim.connect(1)
    await db.put("ann", "1")
    tx = db.transaction()
    await tx.get("ann")
    await db.delete("ann")
    await asyncio.sleep(0.3)
    laggard = sim.replicas_of(b"ann")[3]
    laggard.paused = True
    tx.put("bob", "must conflict")
    with pytest.raises(kvstore.Conflict):
        await tx.commit()
    await asyncio.sleep(10)
    assert b"uann" in rows(sim, 3, "latest") and b"uann" not in rows(sim, 1, "latest")
    laggard.paused = False
    await check_settles(sim)
    await sim.until(lambda: not rows(sim, 3, "latest"))


@scenario(nodes=4, history=10)
async def test_a_drained_node_is_left_with_no_keys_and_no_log(sim):
    db = sim.connect()
    for _ in range(3):
        await db.atomic(*(Put(key, BIG) for key in "amz"))
    await sim.change("DrainNode", NodeRequest(id=1))
    await asyncio.sleep(80)
    for table in "latest", "history", "blobs", "memory", "staged":
        assert not rows(sim, 1, table)
    assert not sim.machines[1].disk.durable_log().table("entries")


@scenario(nodes=1, history=2)
async def test_a_keys_history_ends_where_it_stops_being_kept_between_two_pages(sim, monkeypatch):
    monkeypatch.setattr("txn.reads.PAGE_ROWS", 1)
    db = sim.connect()
    for value in "123":
        await db.put("ann", value)
    history = db.history("ann")
    assert (await anext(history)).value == b"3"
    await asyncio.sleep(5)
    assert [entry async for entry in history] == []
