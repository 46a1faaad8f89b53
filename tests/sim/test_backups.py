import asyncio
from functools import partial

import pytest

from kvstore import ConditionFailed, HistoryExpired, OutcomeUnknown, Unavailable
from kvstore.backup.archive import Archive
from kvstore.backup.restore import source_of, write_state
from kvstore.client.transport.retries import InDoubt
from kvstore.exchange.bulk_load import Row, load
from kvstore.relays.cdc import Feed
from kvstore.relays.sinks import open_sink
from kvstore.saga import Saga, Worker
from kvstore.v1.admin_pb2 import BeginRestoreRequest, EndRestoreRequest
from kvstore.v1.kv_pb2 import GetRequest
from tests.harness.backup_workload import back_up, users_keys
from tests.harness.simulation import Simulation
from tests.sim.scenario import restart, scenario, serve
from txn.errors import Refused
from txn.v1.data_pb2 import Op, Write


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)


def in_cluster(story, starting_at=0, **settings):
    """Runs in a cluster of its own, which is bootstrapped that many seconds into the story."""
    sim = Simulation(seed=starting_at, **settings)
    for machine in sim.machines.values():
        machine.clock_offset = starting_at
    return sim.run(lambda sim: story(sim, sim.connect()))


async def restore(sim, db, archive, midway=None):
    source = source_of(archive, archive.version)
    begin = BeginRestoreRequest(source=source, last_version=archive.version)
    await sim.change("BeginRestore", begin)
    users = await write_state(db.records.session, archive, archive.version, lambda rows: None)
    if midway:
        await midway()
        await sim.change("BeginRestore", begin)
    await sim.change("EndRestore", EndRestoreRequest(source=source, users=users))


def test_after_a_restore_no_version_or_token_goes_back_and_old_watches_do_not_resume(archive):
    async def before(sim, db):
        await db.put("ann", "1")
        holder = await db.lock("leader", ttl=3600).acquire()
        await back_up(db, archive)
        await holder.release()
        successor = await db.lock("leader").acquire()
        return holder, successor.token, await db.put("ann", "2")

    holder, last_token, last_version = in_cluster(before)

    async def after(sim, db):
        await restore(sim, db, archive)
        await restart(sim, *sim.machines)
        entry = await db.entry("ann")
        assert entry.value == b"1" and entry.version > last_version
        for position in archive.version, last_version, entry.version - 1:
            with pytest.raises(HistoryExpired):
                await db.watch(after=position).poll()
            with pytest.raises(HistoryExpired):
                await db.get("ann", at=position)
        with pytest.raises(ConditionFailed):
            await db.transact(lambda tx: asyncio.sleep(0, tx.fence(holder)))
        assert (await db.lock("leader", timeout=1).acquire()).token > last_token
        old_write = Write(ops=[Op(key=b"ann", put=b"1")], issued_at=last_version, nonce=bytes(16))
        with pytest.raises(OutcomeUnknown):  # it may be in the backup, so "no" could be a lie
            await db.records.session.outcome_unknown(InDoubt("", old_write)).resolve(timeout=5)

    in_cluster(after, starting_at=30, nodes=5)


def test_a_backup_from_the_future_is_refused(archive):
    in_cluster(lambda sim, db: back_up(db, archive), starting_at=600)
    with pytest.raises(Refused, match="versions would go back"):
        in_cluster(partial(restore, archive=archive))


def test_a_backup_from_within_a_clock_jump_that_versions_have_not_followed_is_refused(archive):
    in_cluster(lambda sim, db: back_up(db, archive), starting_at=600)

    async def after(sim, db):
        await sim.until(lambda: len(sim.serving()) == 3)
        for machine in sim.machines.values():
            machine.clock_offset = 3600
        await restore(sim, db, archive)

    with pytest.raises(Refused, match="versions would go back"):
        in_cluster(after)


@scenario()
async def test_an_incremental_backup_holds_nothing_of_an_aborted_transaction(sim, archive):
    db = sim.connect()
    await back_up(db, archive)
    for gid, keys in ("aborted", ["ann", "zoe"]), ("committed", ["bob", "yan"]):
        tx = db.transaction()
        for key in keys:
            tx.put(key, gid)
        await tx.prepare(gid)
    assert (await back_up(db, archive)).held_back_by == b"aborted"
    with pytest.raises(Unavailable, match="'aborted' is still prepared"):
        await back_up(db, archive)
    await db.rollback_prepared("aborted")
    await db.commit_prepared("committed")
    await back_up(db, archive)
    assert users_keys(archive, archive.layers[1].version) == {}
    assert users_keys(archive, archive.version) == {b"bob": b"committed", b"yan": b"committed"}


@scenario(history=1)
async def test_a_backup_later_than_history_still_adds_only_the_changes(sim, archive):
    db = sim.connect()
    for key in "a", "b", "m", "y", "z":
        await db.put(key, "old")
    await back_up(db, archive)
    await asyncio.gather(db.delete("a"), db.put("c", "new"), db.put("m", "new"), db.delete("z"))
    await asyncio.sleep(5)
    await db.put("y", "old")
    layer, _ = await back_up(db, archive)
    assert (layer.rows, layer.earliest) == (5, layer.version)
    expected = {b"b": b"old", b"c": b"new", b"m": b"new", b"y": b"old"}
    assert users_keys(archive, layer.version) == expected


def test_messages_sagas_receipts_and_expiries_go_on_after_a_restore(archive, tmp_path):
    order, keys_seen = Saga("order"), []

    @order.step
    async def charge(ctx):
        keys_seen.append(ctx.idempotency_key)

    async def finish_order(db):
        worker = asyncio.create_task(Worker(db, [order]).run())
        assert (await order.wait(db, "17")).state == "completed"
        worker.cancel()

    async def before(sim, db):
        for payload in "first", "second":
            await db.transact(lambda tx: asyncio.sleep(0, tx.publish("orders", payload)))  # noqa: B023
        await (await anext(orders := db.subscribe("orders", "g"))).ack()
        second = await anext(orders)
        await db.add("sold", 1, idempotency_key="sale")
        await asyncio.gather(db.put("brief", "", ttl=20), db.put("lasting", "", ttl=40))
        await order.start(db, "17")
        relay = asyncio.create_task(Feed(db, "f").run(b"none", open_sink(f"file:{tmp_path}/.f")))
        await asyncio.sleep(1)
        await back_up(db, archive)
        relay.cancel()
        await finish_order(db)
        return second, await db.entry("lasting")

    second, lasting = in_cluster(before)

    async def after(sim, db):
        await restore(sim, db, archive)
        again = await anext(db.subscribe("orders", "g"))
        assert (again.id, again.payload, again.version) == (second.id, b"second", second.version)
        assert await db.add("sold", 1, idempotency_key="sale") == 1
        assert await db.get("brief") is None
        assert (await db.entry("lasting")).expires_at == lasting.expires_at
        await finish_order(db)
        with pytest.raises(HistoryExpired):
            await Feed(db, "f").run(b"none", open_sink(f"file:{tmp_path}/.f"))

    in_cluster(after, starting_at=30, nodes=1, splits=())
    assert keys_seen == [keys_seen[0]] * 2


def test_a_restore_is_not_seen_until_it_ends_and_can_be_begun_again(archive):
    async def before(sim, db):
        await db.put("ann", "1")
        await back_up(db, archive)

    async def after(sim, db):
        async def midway():
            await restart(sim, *sim.machines)
            for call in db.get("ann", timeout=3), db.put("zoe", "1", timeout=3):
                with pytest.raises(Unavailable, match="a restore is under way"):
                    await call
            with pytest.raises(Refused, match="is unfinished here"):
                await sim.change("BeginRestore", BeginRestoreRequest(source="another"))

        await restore(sim, db, archive, midway)
        with pytest.raises(Refused, match="finished already"):
            await restore(sim, db, archive)
        assert [entry.key async for entry in db.scan()] == [b"ann"]

    in_cluster(before)
    in_cluster(after, starting_at=30)


@scenario()
async def test_a_node_that_missed_the_start_of_a_restore_lets_nothing_through(sim):
    await sim.place(ann=1, zoe=1)
    db, watch = sim.connect(3), await sim.connect(1).watch(timeout=3)
    await db.get("ann")
    sim.isolate(3)
    await asyncio.sleep(3)
    polling = asyncio.create_task(watch.poll())
    await sim.ask(1, "BeginRestore", BeginRestoreRequest(source="s"))
    await load(sim.connect(1).records.session, [Row(b"uann", b"1")], print, restoring=True)
    calls = [serve(sim, 3, "commit", Write(ops=[Op(key=b"zoe", put=b"1")]), 3)]
    calls.append(serve(sim, 3, "get", GetRequest(keys=[b"ann"]), 3))
    sim.network.cut.clear()
    assert ["restore is under way" in (await call).message for call in calls] == [True] * 2
    with pytest.raises(Unavailable):
        await polling


@scenario()
async def test_a_slow_first_call_to_begin_a_restore_does_not_call_off_its_repeat(sim):
    await sim.place(ann=1)
    slow, go_on = sim.machines[2].node.parts.admin.restore, asyncio.Event()
    look, looks = slow._obstacle, []

    async def look_late(ctx):
        looks.append(None)
        await (go_on.wait() if len(looks) == 2 else asyncio.sleep(0))
        return await look(ctx)

    slow._obstacle = look_late
    first = asyncio.create_task(sim.ask(2, "BeginRestore", BeginRestoreRequest(source="s")))
    await sim.until(lambda: len(looks) == 2)
    await sim.ask(1, "BeginRestore", BeginRestoreRequest(source="s"))
    await load(sim.connect().records.session, [Row(b"uann", b"1")], print, restoring=True)
    go_on.set()
    with pytest.raises(Refused):
        await first
    await sim.change("EndRestore", EndRestoreRequest(source="s"))
    assert await sim.connect().get("ann") == b"1"
