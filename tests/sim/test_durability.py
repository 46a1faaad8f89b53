import asyncio

import pytest

import kvstore
from tests.sim.scenario import restart, scenario, stall_a_write


@scenario(nodes=1)
async def test_a_crash_at_any_point_of_a_checkpoint_neither_skips_nor_repeats_an_entry(sim):
    db, disk = sim.connect(), sim.machines[1].disk
    for n in range(1, 41):
        assert await db.add("n", 1) == n
        checkpoint = sim.machines[1].node.parts.store.checkpoints.attempt()
        sim.machines[1].process.spawn(checkpoint)
        await asyncio.sleep(n * disk.sync_seconds / 20)
        await restart(sim, 1)


@scenario(nodes=1)
async def test_a_lone_node_does_not_reply_before_its_log_is_synced(sim):
    db = sim.connect()
    await db.put("k", "old")
    sim.machines[1].disk.sync_seconds = 0.3
    for n in range(10):
        await db.put("k", str(n))
        await restart(sim, 1)
        assert await db.get("k") == b"%d" % n


@scenario()
async def test_a_node_starts_again_on_a_disk_that_has_filled(sim):
    db = sim.connect()
    await db.put("k", "before")
    for machine in sim.machines.values():
        machine.disk.nearly_full = True
    await restart(sim, 1, 2, 3)
    assert await db.get("k") == b"before"
    with pytest.raises(kvstore.StorageFull):
        await db.put("k", "during")
    for machine in sim.machines.values():
        machine.disk.nearly_full = False
    await asyncio.sleep(0.1)
    assert await db.put("k", "after")


@scenario()
async def test_a_leader_whose_disk_hangs_stands_aside(sim):
    await sim.place(ann=1)
    sim.machines[1].disk.sync_seconds = 1000
    assert await sim.connect(1).add("ann", 1) == 1


@pytest.mark.parametrize(("database", "table"), [("log.mdb", "entries"), ("state.mdb", "latest")])
@scenario()
async def test_a_corrupt_row_stops_the_node_and_is_not_served(sim, database, table):
    await sim.place(ann=1)
    db, victim = sim.connect(), sim.machines[1]
    await db.put("ann", "precious")
    await asyncio.sleep(2)
    if table == "entries":
        await victim.stop()  # which moves them out of the journal
    rows = victim.disk.databases[database].current().tables[table]
    (key,) = [key for key, row in rows.items() if b"precious" in row]
    rows[key] = rows[key].replace(b"precious", b"previous")
    victim.start()
    assert await db.get("ann") == b"precious"
    await sim.until(lambda: victim.last_words)
    assert f"table '{table}' fails its checksum" in victim.last_words


@scenario(log_retention=0)
async def test_a_crash_in_the_middle_of_a_snapshot_leaves_a_whole_replica(sim, monkeypatch):
    monkeypatch.setattr("kvstore.server.ranges.snapshots._CHUNK_ROWS", 10)
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._DUE_BYTES", 100)
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._MAX_BUFFERED_BYTES", 100)
    db = sim.connect()
    await db.put("a/gone", "")
    sim.machines[3].crash()
    await asyncio.sleep(2)  # until then the leader keeps its log for it
    await db.delete("a/gone")
    await db.atomic(*(kvstore.Put(f"a/{n:03}", "v") for n in range(200)))
    await asyncio.sleep(3)
    sim.machines[3].start()
    await sim.until(lambda: (replica := sim.replicas_of(b"a").get(3)) and replica.installing)
    await asyncio.sleep(0.01)
    assert sim.replicas_of(b"a")[3].installing
    await restart(sim, 3)
    await sim.place(ann=3)
    assert [entry.key async for entry in db.scan("a/")] == [b"a/%03d" % n for n in range(200)]


@scenario(log_retention=0, splits=())
async def test_a_leader_that_cannot_commit_keeps_nobody_waiting_for_ever(sim):
    db = sim.connect(1)
    await sim.place(ann=1)
    sim.machines[2].crash()
    await asyncio.sleep(2)
    await db.put("ann", "1")
    await asyncio.sleep(3)
    sim.machines[2].disk.nearly_full = True  # so it answers, but takes no snapshot
    sim.machines[2].start()
    await asyncio.sleep(2)
    sim.machines[3].crash()

    writes = [db.put(f"big/{n}", bytes(2 << 20), timeout=3) for n in range(30)]
    await asyncio.gather(*writes, return_exceptions=True)
    await asyncio.sleep(12)
    assert sim.machines[1].node.admission.weight == 0
    assert sim.replicas_of(b"a")[1].raft.log.tail_bytes < 20 << 20
    assert await db.get("ann") == b"1"


@scenario(log_retention=0)
async def test_a_node_starts_with_half_a_snapshot_on_a_full_disk(sim, monkeypatch):
    db, victim = sim.connect(), sim.machines[3]
    await sim.place(ann=1)
    victim.crash()
    await asyncio.sleep(2)
    await db.put("ann", "missed")
    await asyncio.sleep(3)

    async def checkpoint_and_fill(lifecycle):
        await lifecycle._checkpoints.attempt()
        victim.disk.nearly_full = True

    with monkeypatch.context() as patches:
        patches.setattr(
            "kvstore.server.ranges.lifecycle.ReplicaLifecycle._pause", checkpoint_and_fill
        )
        victim.start()
        await sim.until(lambda: victim.disk.nearly_full)
    await restart(sim, 3)


@scenario()
async def test_a_leisurely_checkpoint_hurries_for_one_who_waits(sim, monkeypatch):
    monkeypatch.setattr("kvstore.storage.state._SLICE_ROWS", 1)
    db = sim.connect()
    await asyncio.gather(*(db.put(f"k{n}", "v") for n in range(100)))
    checkpoints = sim.machines[1].node.parts.store.checkpoints
    await sim.until(lambda: checkpoints._state["latest"].frozen_rows >= 100)
    began = sim.loop.time()
    assert await checkpoints.attempt()
    assert sim.loop.time() - began < 0.1


@pytest.mark.parametrize("how", ["nearly_full", "quite_full"])
@scenario()
async def test_one_full_disk_stops_no_write_and_counts_as_missing(sim, how):
    await sim.place(ann=1, kim=1)
    db = sim.connect()
    setattr(sim.machines[1].disk, how, True)
    await asyncio.sleep(0.06)
    assert [await db.add(key, 1) for key in ("ann", "kim", "zoe")] == [1, 1, 1]
    await asyncio.sleep(1)
    assert not sim.machines[1].node.replicas.led()
    assert [problem.message for problem in sim.problems(2)] == [
        "4 of 4 ranges are under-replicated",
        "the disk of node 1 is full",
    ]
    setattr(sim.machines[1].disk, how, False)
    await sim.until(lambda: not sim.problems(2))


@scenario()
async def test_a_write_that_would_need_a_full_disk_is_refused_and_reads_go_on(sim):
    await sim.place(ann=1)
    db = sim.connect()
    await db.put("ann", "before")
    sim.machines[2].disk.nearly_full = sim.machines[3].disk.nearly_full = True
    await asyncio.sleep(0.5)
    with pytest.raises(kvstore.StorageFull, match="node 2 is full"):
        await db.put("ann", "during")
    assert await db.get("ann") == b"before"


@scenario()
async def test_a_lost_node_can_be_replaced_while_the_disk_of_another_is_full(sim):
    db = sim.connect()
    await db.put("ann", "before")
    sim.machines[3].crash()
    sim.machines[2].disk.nearly_full = True
    await asyncio.sleep(3)
    with pytest.raises(kvstore.StorageFull):
        await db.put("ann", "during")
    await asyncio.wait_for(sim.add(), 30)
    await asyncio.wait_for(sim.remove(3), 60)
    assert await db.put("ann", "after")


@scenario()
async def test_a_disk_that_hangs_counts_as_missing_too(sim):
    await sim.connect().put("ann", "")
    sim.machines[1].disk.slowdown = 100_000
    await sim.until(lambda: "disk_stalled" in [p.kind for p in sim.problems(2)], seconds=5)
    assert "under_replicated" in [problem.kind for problem in sim.problems(2)]
    sim.machines[1].disk.slowdown = 1
    await sim.until(lambda: not sim.problems(2))


@pytest.mark.parametrize(("count", "size"), [(1, 2 << 20), (12, 100_000)])
@scenario(log_retention=0, snapshot_rate=50_000)
async def test_a_snapshot_arrives_however_low_the_rate(sim, count, size):
    await sim.place(ann=1)
    db = sim.connect()
    sim.machines[3].crash()
    for n in range(count):
        await db.put(f"ann/{n}", bytes(size))
    await asyncio.sleep(3)
    sim.machines[3].start()
    await sim.until(lambda: 3 in sim.replicas_of(b"ann"))
    await sim.until(lambda: len({r.applied for r in sim.replicas_of(b"ann").values()}) == 1, 40)


@pytest.mark.parametrize("is_replicated", [True, False])
@scenario()
async def test_a_write_whose_leader_dies_as_all_disks_fill_is_not_left_in_doubt(sim, is_replicated):
    await sim.place(ann=1)
    db = sim.connect()
    await db.put("ann", "0")
    await asyncio.sleep(0.2)
    sim.network.cut |= {("node 1", "test")}
    adding = await stall_a_write(sim, db.add("ann", 1), seconds=0 if is_replicated else 0.3)
    for machine in sim.machines.values():
        machine.disk.nearly_full = True
    await asyncio.sleep(0.1)
    sim.machines[1].crash()
    if is_replicated:
        assert await adding == 1
    else:
        with pytest.raises(kvstore.StorageFull):
            await adding
    assert await db.get("ann") == b"%d" % is_replicated
