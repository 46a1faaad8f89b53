"""Splits and merges."""

import asyncio

import pytest

from kvstore import Add, Put
from kvstore.v1.kv_pb2 import GetRequest
from kvstore.v1.peer_pb2 import Absorb, Envelope
from kvstore.v1.stored_pb2 import RangeDescriptor
from tests.harness.settling import check_settles
from tests.sim.scenario import leader_state, record_calls, restart, scenario, serve
from txn.context import RequestContext
from txn.v1.commands_pb2 import Forget
from txn.v1.data_pb2 import Failure, Op, Write


def starts(sim):
    return [r.span.start[1:] for r in sim.ranges()[1:]]


def adding(sim, *keys):
    ops = [Op(key=key, add=Op.Add(amount="1")) for key in keys]
    return Write(ops=ops, issued_at=sim.machines[1].wall_ns(), nonce=bytes(16))


def stop_checkpoints(sim, monkeypatch, id):
    async def attempt():
        return False

    monkeypatch.setattr(sim.machines[id].node.parts.store.checkpoints, "_checkpoint", attempt)


@pytest.mark.parametrize("keys", [[b"zoe"], [b"ann", b"zoe"], [b"zoe", b"ann"]])
@scenario(splits=())
async def test_a_retry_is_applied_once_across_a_split_and_a_merge(sim, keys):
    await sim.place(ann=1)
    write = adding(sim, *keys)
    first = await serve(sim, 1, "commit", write)
    await sim.split(b"m")
    await sim.place(zoe=2)
    assert await serve(sim, 2, "commit", write) == first
    await sim.merge(b"m")
    assert await serve(sim, 3, "commit", write) == first
    assert await sim.connect().get_many(keys) == [b"1"] * len(keys)


@scenario(splits=(b"h",))
async def test_a_prepared_transaction_survives_the_split_of_its_keys(sim):
    await sim.place(ann=1, zoe=2)
    db = sim.connect(1)
    cut_off = sim.machines[1].process
    committing = asyncio.ensure_future(db.atomic(Put("ann", "1"), Put("kim", "1"), Put("zoe", "1")))
    await sim.until(lambda: leader_state(sim, b"zoe").locks.holders)
    cut_off.pause()
    await sim.split(b"m")
    cut_off.resume()
    version = (await committing).version
    for key in "ann", "kim", "zoe":
        assert (await db.entry(key)).version == version
    await check_settles(sim)


@scenario(splits=())
async def test_a_split_that_is_replayed_keeps_the_new_ranges_vote_and_log(sim, monkeypatch):
    await sim.place(ann=1)
    await asyncio.sleep(2)
    stop_checkpoints(sim, monkeypatch, 2)
    sim.machines[3].crash()
    await sim.split(b"m")
    await sim.connect(1).put("zoe", "acknowledged by nodes 1 and 2")
    before = sim.replicas_of(b"zoe")[2].raft

    sim.machines[1].crash()
    sim.machines[3].start()
    await restart(sim, 2)
    after = await sim.until(
        lambda: (r := sim.replicas_of(b"zoe")[2]).span.start == b"um" and r.raft
    )
    assert after.term >= before.term and after.log.last >= before.log.last
    assert await sim.connect(2, 3).get("zoe") == b"acknowledged by nodes 1 and 2"


@scenario(splits=(), log_retention=0)
async def test_a_node_that_slept_through_splits_and_merges_catches_up(sim):
    db = sim.connect()
    await sim.split(b"d")
    await db.atomic(*(Put(key, "old") for key in "aemz"))
    sim.machines[3].crash()
    for key in b"h", b"p":
        await sim.split(key)
        await db.put(key, "new")
    await db.delete("z")
    await asyncio.sleep(3)
    sim.machines[3].start()
    await sim.place(a=3, e=3, m=3, z=3)
    assert [entry.key async for entry in db.scan()] == [b"a", b"e", b"h", b"m", b"p"]
    await check_settles(sim)


@scenario(splits=(b"m",))
async def test_the_leader_of_a_range_that_was_merged_away_serves_no_read(sim):
    await sim.place(ann=1, zoe=2)
    db = sim.connect(1)
    await db.put("zoe", "old")

    def cut_off_once_it_has_asked(sender, receiver, data):
        if absorbing:
            sim.network.cut |= {("node 1", "node 2")}

    absorbing = record_calls(sim, "absorb")
    sim.network.taps.append(cut_off_once_it_has_asked)
    merging = asyncio.ensure_future(sim.merge(b"m"))
    await sim.until(lambda: sim.replicas_of(b"zoe")[1].span.start == b"u")
    assert (await serve(sim, 1, "commit", Write(ops=[Op(key=b"zoe", put=b"new")]))).version
    stale = sim.replicas_of(b"zoe")[2]
    assert stale.leadership and stale.span.start == b"um"
    answer = await serve(sim, 2, "get", GetRequest(keys=[b"zoe"]), seconds=0.2)
    assert isinstance(answer, Failure) or answer.entries[0].value == b"new"
    sim.network.cut.clear()
    await merging


@scenario(splits=(b"m",))
async def test_a_frozen_range_serves_no_read_though_its_quorum_stands(sim, monkeypatch):
    await sim.place(ann=1, zoe=2)
    sim.machines[3].disk.sync_seconds = 0.2
    merging = asyncio.ensure_future(sim.merge(b"m"))
    await sim.until(lambda: leader_state(sim, b"zoe").frozen)
    answer = await serve(sim, 2, "get", GetRequest(keys=[b"zoe"]), seconds=0)
    assert answer.message == "range 2 is being split or merged"
    sim.machines[3].disk.sync_seconds = 0.001
    await merging


@scenario(splits=(b"m",))
async def test_a_merge_is_called_off_when_a_replica_dies_and_a_late_request_cannot_revive_it(sim):
    await sim.place(ann=1, zoe=2)
    db = sim.connect(1, 2)
    sim.machines[3].disk.sync_seconds = 0.2
    merging = asyncio.ensure_future(sim.merge(b"m"))
    await sim.until(lambda: leader_state(sim, b"zoe").frozen)
    frozen = sim.replicas_of(b"zoe")[2].descriptor
    sim.machines[3].crash()
    merging.cancel()
    assert await db.add("zoe", 1, timeout=3) == 1

    router = sim.machines[1].node.parts.transport.router
    late = Absorb(range=frozen, ready=True)
    await sim.machines[1].process.spawn(
        router.handlers[Absorb](b"u", late, RequestContext.lasting(1))
    )
    assert starts(sim) == [b"", b"m"]

    sim.machines[3].disk.sync_seconds = 0.001
    sim.machines[3].start()
    await sim.until(lambda: starts(sim) == [b""])
    assert await db.get("zoe") == b"1"


@pytest.mark.parametrize("change", ["split", "merge"])
@scenario(splits=(b"m",))
async def test_no_write_lands_below_a_read_made_before_the_range_changed(sim, change):
    sim.machines[2].clock_offset = 0.2
    await sim.place(ann=1, zoe=2)
    db = sim.connect(2)
    changing = asyncio.ensure_future(sim.split(b"x") if change == "split" else sim.merge(b"m"))
    readings = []

    async def read():
        while True:
            view = await db.snapshot()
            readings.append((view.version, await view.get("zoe")))

    reading = asyncio.ensure_future(read())
    await changing
    await sim.connect(1).put("zoe", "new")
    reading.cancel()
    assert readings and all([await db.get("zoe", at=at) == value for at, value in readings])


@scenario(splits=(), range_max_size=10_000)
async def test_ranges_split_as_they_grow_and_merge_when_they_are_empty_and_cold(sim):
    db = sim.connect()
    await sim.split(b"k/0500")
    for hundred in range(10):
        await db.atomic(*(Put(f"k/{hundred:02}{n:02}", bytes(94)) for n in range(100)))
    await asyncio.sleep(10)
    sizes = [
        route.report.size for route in sim.machines[1].node.parts.transport.route_table.routes[1:]
    ]
    assert (
        sum(sizes) == 1000 * (len(b"uk/0000") + 94) and 2_500 <= min(sizes) <= max(sizes) <= 10_000
    )

    await asyncio.sleep(100)
    assert len(starts(sim)) == len(sizes)
    await db.delete_range("k/")
    await sim.until(lambda: starts(sim) == [b"", b"k/0500"], seconds=200)
    assert sim.ranges()[2].boundary == RangeDescriptor.KEPT
    await check_settles(sim)


@scenario(splits=(), range_max_load=100)
async def test_a_busy_range_is_split_until_every_node_has_a_share(sim):
    db = sim.connect()
    for _ in range(600):
        await db.get_many([f"k/{sim.random.randrange(1000):03}" for _ in range(100)])
        await asyncio.sleep(0.1)
    assert len(starts(sim)) in (3, 4)  # the two halves may decide at the same time
    assert {sim.leader_of(start) for start in starts(sim)} == {1, 2, 3}


@scenario(nodes=5, replicas=1, splits=(b"m",))
async def test_ranges_on_different_nodes_are_brought_together_to_merge(sim):
    db = sim.connect()
    await db.atomic(Add("ann", 1), Add("zoe", 2))
    assert sim.ranges()[1].replicas != sim.ranges()[2].replicas
    await sim.merge(b"m")
    assert starts(sim) == [b""] and await db.get_many(["ann", "zoe"]) == [b"1", b"2"]


@scenario(splits=tuple(b"%03d" % n for n in range(30)))
async def test_idle_ranges_fall_silent_and_still_fail_over(sim):
    await asyncio.sleep(5)
    messages = []
    sim.network.taps.append(lambda _, __, data: messages.extend(Envelope.FromString(data).raft))
    await asyncio.sleep(5)
    assert messages == []
    sim.machines[1].crash(power_cut=True)
    await asyncio.sleep(3)
    assert all(sim.leader_of(start) for start in starts(sim))


@scenario()
async def test_a_request_wakes_a_range_whose_quiescent_leader_has_hung(sim):
    await sim.place(ann=1)
    await asyncio.sleep(3)
    sim.machines[1].disk.sync_seconds = 1000
    await asyncio.sleep(5)
    assert await sim.connect(2).add("ann", 1) == 1


@scenario()
async def test_a_command_that_may_wait_for_a_tick_does_not_wait_for_one_in_a_quiescent_range(sim):
    await sim.place(ann=1)
    await asyncio.sleep(3)
    replica = sim.replicas_of(b"ann")[1]
    assert replica.is_asleep
    forgetting = replica.leadership.submit(Forget(), RequestContext.lasting(1))
    await asyncio.wait_for(sim.machines[1].process.spawn(forgetting), 1)


@scenario(splits=(b"m",))
async def test_a_merge_that_keeps_failing_does_not_keep_its_range_frozen(sim, monkeypatch):
    await sim.place(ann=1, zoe=2)
    monkeypatch.setattr(
        sim.machines[3].node.parts.store.checkpoints, "_checkpoint", lambda: asyncio.sleep(3.5)
    )
    merging = asyncio.ensure_future(sim.merge(b"m"))
    frozen = 0
    for _ in range(600):
        await asyncio.sleep(0.1)
        frozen += leader_state(sim, b"zoe").frozen
    assert 0 < frozen < 150 and not merging.done()


@scenario()
async def test_leaders_come_together_while_their_ranges_commit_together(sim):
    db, keys = sim.connect(), [b"ann", b"kim", b"zoe"]
    await db.get_many(keys)
    await asyncio.sleep(3)
    assert len({*map(sim.leader_of, keys)}) == 3
    for _ in range(200):
        await db.atomic(*(Add(key, 1) for key in keys))
        await asyncio.sleep(0.02)
    assert len({*map(sim.leader_of, keys)}) == 1
    await asyncio.sleep(70)
    assert len({*map(sim.leader_of, keys)}) == 3
    assert await db.get_many(keys) == [b"200"] * 3
