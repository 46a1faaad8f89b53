import asyncio

import pytest

import kvstore
from tests.harness.settling import check_settles
from tests.sim.scenario import leader_state, restart, scenario


async def prepare(db, gid, keys=("ann", "kim", "zoe")):
    tx = db.transaction()
    for key in keys:
        tx.add(key, 1)
    return await tx.prepare(gid)


@pytest.mark.parametrize("commit", [True, False])
@scenario(history=2)
async def test_a_prepared_transaction_outlasts_restarts_splits_and_history(sim, commit):
    db = sim.connect()
    version = await prepare(db, "g1")
    await sim.split(b"b")
    await sim.merge(b"p")
    await restart(sim, 1, 2, 3)
    await asyncio.sleep(90)
    assert await db.prepared() == ["g1"]
    if commit:
        assert await db.commit_prepared("g1") == version
    else:
        await db.rollback_prepared("g1")
    assert await db.get_many(["ann", "kim", "zoe"]) == [b"1" if commit else None] * 3
    assert await db.prepared() == []
    with pytest.raises(kvstore.ConditionFailed, match="'g1': no transaction is prepared"):
        await db.commit_prepared("g1")
    await check_settles(sim)


@scenario()
async def test_every_call_that_a_forgotten_transaction_blocks_names_it(sim):
    db = sim.connect(timeout=2)
    watch = await db.watch()
    await prepare(db, "forgotten", ["ann"])
    calls = [
        *(db.get("ann"), db.put("ann", ""), db.get_many(["ann", "zoe"]), db.scan().next_page()),
        *(db.atomic(kvstore.Put("zoe", ""), kvstore.Put("ann", "")), anext(watch)),
        db.transact(lambda tx: tx.get("ann")),
    ]
    for error in await asyncio.gather(*calls, return_exceptions=True):
        assert isinstance(error, kvstore.Unavailable), error
        assert "the prepared transaction 'forgotten'" in str(error)


@scenario()
async def test_prepare_validates_keeps_what_it_read_locked_and_needs_a_free_id(sim):
    db = sim.connect(timeout=1)
    stale, reader = db.transaction(), db.transaction()
    await stale.get("ann")
    await db.put("ann", "1")
    with pytest.raises(kvstore.Conflict):
        await stale.prepare("g")
    await reader.get("ann")
    await reader.prepare("g")
    with pytest.raises(kvstore.InvalidRequest, match="prepared under that id already"):
        await prepare(db, "g", ["zoe"])
    with pytest.raises(kvstore.Unavailable):
        await db.put("ann", "2")
    await db.commit_prepared("g")
    await prepare(db, "g", ["zoe"])


@pytest.mark.parametrize("commit", [True, False])
@scenario()
async def test_a_decision_frees_the_keys_before_it_returns_even_on_full_disks(sim, commit):
    db = sim.connect()
    await prepare(db, "g1")
    for machine in sim.serving():
        machine.disk.nearly_full = True
    await asyncio.sleep(1)
    await (db.commit_prepared if commit else db.rollback_prepared)("g1")
    assert not any(leader_state(sim, key).locks.holders for key in (b"ann", b"kim", b"zoe"))
