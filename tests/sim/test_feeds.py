"""Closed time, follower reads, watches, expiry and named feeds."""

import asyncio
from contextlib import suppress

import pytest

import kvstore
from kvstore import Add, Change, Commit, Put
from kvstore.relays.cdc import Feed
from kvstore.server.ranges.replica import Replica
from kvstore.v1.kv_pb2 import GetRequest
from tests.sim.scenario import cut, leader_state, restart, scenario, serve, stall_a_write
from txn.clock import SECOND
from txn.v1.data_pb2 import Failure


def stale(key, seconds):
    return GetRequest(keys=[key], max_staleness_ns=seconds * SECOND)


async def stick_a_transaction(sim):
    """It has committed, and node 2 keeps its intent on "zoe" until the network heals."""
    await sim.place(ann=1, kim=3, zoe=2)
    version = (await sim.connect(1).atomic(Put("ann", "1"), Put("zoe", "1"))).version
    cut(sim, 1, 2)
    return version


@pytest.mark.parametrize("node", [1, 2], ids=["leader", "follower"])
@scenario()
async def test_a_replica_that_is_cut_off_serves_what_is_closed_and_nothing_later(sim, node):
    await sim.place(ann=1)
    version = await sim.connect().put("ann", "old")
    await asyncio.sleep(30)  # idle, so no entry says how far it is closed
    sim.isolate(node)
    await asyncio.sleep(4)
    await sim.connect(3).put("ann", "new")
    assert (await serve(sim, node, "get", stale(b"ann", 10))).entries[0].value == b"old"
    assert (await serve(sim, node, "get", GetRequest(keys=[b"ann"], at=version))).entries
    assert (await serve(sim, node, "get", stale(b"ann", 3))).code == Failure.UNAVAILABLE


@scenario()
async def test_closed_time_stays_below_a_prepared_transaction(sim):
    version = await stick_a_transaction(sim)
    await asyncio.sleep(1.2)
    assert leader_state(sim, b"zoe").locks.holders
    answer = await serve(sim, 3, "get", stale(b"zoe", 10))
    assert answer.version < version and not answer.entries


@scenario()
async def test_progress_never_overtakes_a_transaction_that_is_resolved_late(sim):
    db = sim.connect(3)
    watch = await db.watch()
    version = await stick_a_transaction(sim)
    later = await db.put("kim", "1")
    assert await watch.poll() == [] and watch.position < version
    sim.network.cut.clear()
    both = [Change(b"ann", None, b"1"), Change(b"zoe", None, b"1")]
    assert await anext(watch) == Commit(version, both)
    assert (await anext(watch)).version == later


@scenario()
async def test_a_watch_that_reaches_only_a_cut_off_node_says_so_and_goes_on_later(sim):
    await sim.place(ann=1)
    process = sim.new_process()
    sim.network.cut |= {(process.name, "node 2"), (process.name, "node 3")}

    async def start():
        return await sim.connect(1, timeout=2).watch()

    watch = await process.spawn(start())
    sim.isolate(1)
    began = sim.loop.time()
    with pytest.raises(kvstore.Unavailable):
        await process.spawn(watch.__anext__())
    assert sim.loop.time() - began < 7
    version = await sim.connect(2).put("ann", "meanwhile")
    sim.network.cut = {(process.name, "node 1"), ("node 1", process.name)}
    await asyncio.sleep(3)
    assert (await process.spawn(watch.__anext__())).version == version


@scenario(history=4)
async def test_a_deletion_at_the_edge_of_history_is_delivered_or_the_watch_is_refused(sim):
    db = sim.connect()
    await db.put("ann", "1")
    deleted, delivered = await db.delete("ann"), 0
    with pytest.raises(kvstore.HistoryExpired):
        while True:
            commit = await asyncio.wait_for(anext(db.watch("a", after=deleted - 1)), 1)
            assert commit == Commit(deleted, [Change(b"ann", b"1", None)])
            delivered += 1
            await asyncio.sleep(0.1)
    assert delivered > 30


@scenario(history=1)
async def test_an_idle_watch_keeps_its_place_however_short_history_is(sim):
    db = sim.connect()
    waiting = asyncio.ensure_future(anext(db.watch("z")))
    for _ in range(100):
        await db.put("yan", "")
        await asyncio.sleep(0.1)
    version = await db.put("zoe", "")
    assert (await waiting).version == version


@scenario()
async def test_a_watch_goes_on_through_splits_merges_and_failovers(sim):
    db = sim.connect()
    watch, versions = db.watch(), []
    for upheaval in sim.split(b"c"), sim.merge(b"h"), sim.machines[1].stop(), sim.split(b"x"):
        changing = asyncio.ensure_future(upheaval)
        while not changing.done():
            versions.append((await db.atomic(*(Add(key, 1) for key in "aeiz"))).version)
    for number, version in enumerate(versions, 1):
        commit = await anext(watch)
        assert commit.version == version and [int(c.new) for c in commit.changes] == [number] * 4


@scenario()
async def test_a_key_expires_at_its_time_for_every_kind_of_reader(sim):
    db = sim.connect()
    watch = db.watch()
    await db.put("ann", "1", ttl=1)
    created = await anext(watch)
    due = created.version + SECOND
    await asyncio.sleep((due - sim.machines[1].wall_ns()) / SECOND + 0.0001)
    scanned = asyncio.ensure_future(db.scan().next_page())
    assert await asyncio.gather(db.get("ann"), db.get_many(["ann"]), scanned) == [None, [None], []]
    assert await anext(watch) == Commit(due, [Change(b"ann", b"1", None)])
    assert [await db.get("ann", at=at) for at in (due - 1, due)] == [b"1", None]


@scenario()
async def test_keys_that_expired_while_no_node_ran_are_all_gone_at_once(sim, monkeypatch):
    monkeypatch.setattr("txn.machine.range_machine._EXPIRIES_PER_BATCH", 3)
    db = sim.connect()
    await db.atomic(*(Put(f"a/{n:02}", "", ttl=1 + n / 100) for n in range(40)))
    for machine in sim.machines.values():
        machine.crash()
    await asyncio.sleep(5)
    for machine in sim.machines.values():
        machine.start()
    assert (await asyncio.gather(db.get("a/39"), db.put("a/38", "new", if_version=0)))[0] is None
    assert [entry.key async for entry in db.scan()] == [b"a/38"]


@scenario()
async def test_a_transaction_that_read_a_key_conflicts_with_its_expiry(sim):
    db = sim.connect()
    await db.put("ann", "1", ttl=1)
    tx = db.transaction()
    tx.put("zoe", await tx.get("ann"))
    await asyncio.sleep(1)
    with pytest.raises(kvstore.Conflict):
        await tx.commit()


class ListSink:
    name = "a list"

    def __init__(self):
        self.events = []

    async def send(self, events):
        self.events += events
        return len(events)

    async def close(self):
        pass


@scenario(history=2, feed_hold=30)
async def test_a_named_feed_holds_back_garbage_collection_up_to_its_bound(sim):
    db, sink = sim.connect(), ListSink()

    async def relay_after(seconds_away):
        await db.put("ann", "missed")
        await db.delete("ann")
        await asyncio.sleep(seconds_away)
        with suppress(TimeoutError):
            await asyncio.wait_for(Feed(db, "f").run(b"a", sink), 2)

    await relay_after(0)
    await relay_after(25)
    assert [event.document["op"] for event in sink.events] == ["c", "d"]
    with pytest.raises(kvstore.HistoryExpired, match="longer than `feed_hold`"):
        await relay_after(40)
    assert await Feed(db, "f").drop(timeout=1)
    version = await db.put("ann", "")
    await asyncio.sleep(4)
    with pytest.raises(kvstore.HistoryExpired):
        await db.get("ann", at=version)


@pytest.mark.parametrize("rows", range(1, 8))
@scenario(nodes=1)
async def test_a_page_may_end_on_a_row_of_any_key_space(sim, rows, monkeypatch):
    monkeypatch.setattr("txn.feed._PAGE_ROWS", rows)
    db = sim.connect()
    watch, messages = await db.watch("order/"), db.subscribe("t", "g")
    waiting = asyncio.ensure_future(anext(messages))
    await asyncio.sleep(1)
    await db.atomic(*(Put(f"x/{n}", "") for n in range(10)))
    async with db.transaction() as tx:
        for key in "a", "order/1", "order/2", "z":
            tx.put(key, "")
            tx.publish("t", key)
    assert (await asyncio.wait_for(waiting, 2)).payload == b"a"
    commit = await asyncio.wait_for(anext(watch), 2)
    assert [change.key for change in commit.changes] == [b"order/1", b"order/2"]


@pytest.mark.parametrize("is_reachable", [True, False])
@scenario()
async def test_a_watch_from_now_misses_no_later_write_of_a_leader_with_a_slow_clock(
    sim, is_reachable
):
    await sim.place(ann=1, zoe=2)
    watcher, writer = sim.connect(1), sim.connect(2)
    await asyncio.gather(watcher.get("ann"), writer.get("zoe"))
    if not is_reachable:
        sim.cut_link(1, 2)
    sim.machines[1].clock_offset = 0.2
    watch = await watcher.watch("")
    version = await writer.put("zoe", "1")
    assert version > watch.position
    sim.network.cut.clear()
    assert (await anext(watch)).version == version


@scenario()
async def test_a_write_in_flight_as_a_watch_starts_is_seen_by_it_or_by_the_next_read(sim):
    await sim.place(ann=1)
    watcher, writer = sim.connect(1), sim.connect(1)
    await asyncio.gather(watcher.get("ann"), writer.get("ann"))
    writing = await stall_a_write(sim, writer.put("ann", "1"))
    watch = await watcher.watch("ann")
    assert await watcher.get("ann") or await writing > watch.position


@scenario()
async def test_a_watch_that_could_not_start_when_it_was_made_says_so_within_one_timeout(sim):
    db = sim.connect(timeout=2)
    await db.put("ann", "0")
    for machine in sim.machines.values():
        machine.crash()
    unawaited, began = db.watch("ann"), sim.loop.time()
    with pytest.raises(kvstore.Unavailable):
        await db.watch("ann")
    assert sim.loop.time() - began < 2.1
    await restart(sim, 1, 2, 3)
    await db.put("ann", "missed", timeout=10)
    with pytest.raises(kvstore.Unavailable):
        await unawaited.poll()
    await unawaited
    version = await db.put("ann", "seen")
    assert (await anext(unawaited)).version == version


@scenario()
async def test_a_watch_gets_the_commit_of_a_transaction_that_had_prepared_before_it(sim):
    db = sim.connect()
    await db.put("zoe", "0")
    tx = db.transaction()
    tx.put("ann", "1")
    tx.put("zoe", "1")
    await tx.prepare("transfer")
    await db.put("kim", "0")
    watch, elsewhere = await db.watch("zoe"), await db.watch("kim")
    version = await db.commit_prepared("transfer")
    assert await asyncio.wait_for(anext(watch), 5) == (version, [Change(b"zoe", b"0", b"1")])
    assert await elsewhere.poll() == []


@scenario(nodes=1)
async def test_an_expiry_pushes_no_write_past_the_stamps_that_its_entry_reserved(sim, monkeypatch):
    """Other nodes learn only of those, and a snapshot at their clocks would miss the write."""
    db = sim.connect()
    await db.put("ann", "")
    sim.machines[1].clock_offset = -0.2  # so the clock only counts, and leaves no gaps
    clock, sent, take_work = sim.machines[1].node.parts.transport.clock, [], Replica.take_work

    def note_clock(replica):
        work = take_work(replica)
        sent.extend([clock.now()] * bool(work.entries))
        return work

    monkeypatch.setattr(Replica, "take_work", note_clock)
    await asyncio.gather(db.put("ann", "", ttl=1e-9), db.put("bob", "", if_version=0))
    assert await db.put("eve", "") <= sent[-1]


@scenario(replicas=1)
async def test_a_watch_that_cannot_start_fails_rather_than_stop_writes_to_other_ranges(sim):
    db = sim.connect()
    await db.atomic(Put("ann", "0"), Put("zoe", "0"))
    dead = sim.machines[sim.leader_of(b"zoe")]
    assert dead.id != sim.leader_of(b"ann")
    dead.crash()
    watch, began = db.watch(), sim.loop.time()
    await db.put("ann", "1")
    assert sim.loop.time() - began < 3.1
    dead.start()
    with pytest.raises(kvstore.Unavailable, match="may have missed changes"):
        await watch
