import asyncio

import pytest

import kvstore
from kvstore.client import records
from kvstore.client.transactions import outbox
from tests.sim.scenario import restart, scenario
from txn import queues
from txn.coordinator import Coordinator


async def in_process(sim, start):
    """Runs `start(db)` in a process that the test can freeze or kill."""
    process = sim.new_process()

    async def run():
        return await start(sim.connect())

    return process, process.spawn(run())


async def publish(db, *payloads, topic="t"):
    async with db.transaction() as tx:
        for payload in payloads:
            tx.publish(topic, payload)


@scenario()
async def test_a_lock_goes_to_its_waiters_in_the_order_they_came(sim):
    db, order = sim.connect(), []

    async def hold(number):
        await asyncio.sleep(number)
        async with db.lock("job", ttl=1) as lock:
            order.append((number, lock.token))
            await asyncio.sleep(10 if number == 0 else 0)

    await asyncio.gather(*map(hold, range(6)))
    assert [number for number, _ in order] == list(range(6))
    assert sorted(order, key=lambda turn: turn[1]) == order


@scenario()
async def test_a_lock_released_during_an_outage_is_free_soon_after_it(sim):
    async with sim.connect().lock("job", ttl=60):
        sim.machines[1].crash()
        sim.machines[2].crash()
    await restart(sim, 1, 2, downtime=5)
    async with sim.connect().lock("job", timeout=5) as lock:
        assert lock.is_held


@scenario()
async def test_a_waiter_whose_lease_ran_out_is_not_granted_the_lock_on_it(sim):
    db = sim.connect()
    first = await db.lock("job", ttl=1).acquire()
    frozen, waiting = await in_process(sim, lambda db: db.lock("job", ttl=1).acquire())
    await asyncio.sleep(0.5)
    frozen.pause()
    await asyncio.sleep(2)
    await first.release()
    second = await db.lock("job", ttl=1).acquire()
    frozen.resume()
    await asyncio.sleep(3)
    assert not waiting.done()
    await second.release()
    assert (await waiting).token > second.token


@scenario()
async def test_a_deposed_leader_expires_no_lease_that_is_being_renewed(sim):
    db = sim.connect()
    async with db.lock("job", ttl=8) as lock:
        leader = next(m for m in sim.serving() if m.node.replicas[0].leadership)
        leader.process.pause()
        await asyncio.sleep(20)
        leader.process.resume()
        await asyncio.sleep(5)
        assert lock.is_held
        async with db.transaction() as tx:
            tx.fence(lock)


@scenario()
async def test_a_holder_that_froze_learns_of_its_loss_and_its_fenced_write_fails(sim):
    async def hold(db):
        async with db.lock("job", ttl=1) as lock:
            tx = db.transaction()
            tx.put("ann", "stale")
            tx.fence(lock)
            await lock.wait_lost()
            assert not lock.is_held
            await tx.commit()

    frozen, holding = await in_process(sim, hold)
    await asyncio.sleep(2)
    frozen.pause()
    async with sim.connect().lock("job"):
        frozen.resume()
        with pytest.raises(kvstore.ConditionFailed, match="lock 'job' is no longer held"):
            await holding


@scenario()
async def test_messages_come_in_the_order_of_commits(sim):
    db = sim.connect()
    slow = db.transaction()
    slow.publish("t", "published first")
    await publish(db, "committed first", "and second")
    await slow.commit()
    messages = await db.subscribe("t", "g").take(10)
    assert [m.payload for m in messages] == [b"committed first", b"and second", b"published first"]


@scenario(history=1, message_retention=20)
async def test_a_new_group_starts_at_the_oldest_message_that_is_kept(sim):
    db = sim.connect()
    for payload in "expired", "kept":
        await publish(db, payload)
        await asyncio.sleep(15)
    assert (await anext(db.subscribe("t", "g"))).payload == b"kept"


@scenario()
async def test_a_standby_takes_over_what_a_dead_consumer_had_not_acknowledged(sim):
    db = sim.connect()
    await publish(db, "a", "b", "c", "d")

    async def consume(db):
        async with db.subscribe("t", "g") as subscription:
            messages = await subscription.take(3)
            await messages[1].ack()
            await asyncio.sleep(1000)

    process, _ = await in_process(sim, consume)
    await asyncio.sleep(1)
    standby = db.subscribe("t", "g")
    first = asyncio.ensure_future(anext(standby))
    await asyncio.sleep(10)
    assert not first.done()
    process.kill()
    rest = [await asyncio.wait_for(first, 6), await anext(standby), await anext(standby)]
    assert [message.payload for message in rest] == [b"a", b"c", b"d"]


@scenario()
async def test_a_message_that_keeps_failing_is_dead_lettered_before_the_next_comes(sim):
    db, seen = sim.connect(), []
    await publish(db, "poison", "fine")
    async for message in db.subscribe("t", "g", max_attempts=3):
        seen.append((message.payload, message.attempt))
        if message.payload == b"fine":
            break
        await message.nack(ValueError("no good"))
        poison = message
    assert seen == [(b"poison", 1), (b"poison", 2), (b"poison", 3), (b"fine", 1)]
    dead = await anext(db.subscribe("t.dead", "g"))
    assert dead.payload == b"poison"
    assert dead.headers == {"original_id": poison.id, "group": "g", "reason": "no good"}


@scenario()
async def test_a_message_that_kills_its_consumers_is_dead_lettered(sim):
    db, seen = sim.connect(), []
    await publish(db, "poison", "fine")
    while b"fine" not in seen:
        async with db.subscribe("t", "g", max_attempts=2) as subscription:
            seen.append((await anext(subscription)).payload)
    assert seen == [b"poison"] * 3 + [b"fine"]


@scenario()
async def test_a_message_that_is_passed_over_comes_again_after_the_timeout(sim):
    db = sim.connect()
    await publish(db, "a")
    subscription, began = db.subscribe("t", "g", ack_timeout=5), sim.loop.time()
    assert (await anext(subscription)).id == (await anext(subscription)).id
    assert 5 < sim.loop.time() - began < 7


@scenario(range_max_size=2000)
async def test_a_topic_keeps_its_order_while_its_range_splits(sim):
    db = sim.connect()

    async def publisher(name):
        for number in range(60):
            async with db.transaction() as tx:
                tx.put(name, "")
                tx.publish("t", f"{name} {number}")
            await asyncio.sleep(0.05)

    publishing = asyncio.gather(*map(publisher, "amz"))
    subscription = db.subscribe("t", "g")
    messages = [await anext(subscription) for _ in range(180)]
    await publishing
    assert sum(r.span.start.startswith(b"qtopic/t") for r in sim.ranges()) > 2
    assert [m.id for m in messages] == sorted({m.id for m in messages})


@scenario(idempotency_window=100, history=1)
async def test_an_idempotency_key_outlives_history_and_ends_with_its_window(sim):
    db = sim.connect()
    assert await db.add("ann", 5, idempotency_key="k") == 5
    await db.add("ann", 100)
    await asyncio.sleep(90)
    assert await db.add("ann", 5, idempotency_key="k") == 5
    await asyncio.sleep(11)
    assert await db.add("ann", 5, idempotency_key="k") == 110


@scenario(nodes=1)
async def test_tasks_can_share_a_subscription_and_their_nacks_keep_the_order(sim):
    db = sim.connect()
    subscription = db.subscribe("t", "g")
    taking = asyncio.gather(*(anext(subscription) for _ in "abc"))
    await publish(db, *"abc")
    for message in await taking:
        await message.nack()
    assert [(await anext(subscription)).payload for _ in "abc"] == [b"a", b"b", b"c"]


@scenario(nodes=1)
async def test_a_raw_write_can_neither_name_a_place_in_a_topic_nor_block_its_groups(sim):
    db, queue = sim.connect(), outbox.queue_of(b"t")
    with pytest.raises(kvstore.InvalidRequest, match="put as pending"):
        await db.records.write(records.put(queue + bytes(queues.TICKET_BYTES), b""))
    await db.records.write(records.put(queue + queues.PENDING + bytes(queues.TAG_BYTES), b"hello"))
    assert (await anext(db.subscribe("t", "g"))).payload == b"hello"


@pytest.mark.filterwarnings("ignore:.*or other arguments")
@scenario()
async def test_the_loser_of_an_idempotent_race_gets_the_winners_result(sim, monkeypatch):
    db, prepare, delays = sim.connect(), Coordinator._prepare, iter([0, 0.1])
    await db.put("zoe", "1")

    async def late(self, request, deadline):
        if not request.HasField("record"):
            await asyncio.sleep(next(delays, 0))
        return await prepare(self, request, deadline)

    async def buy(tx, name):
        tx.add("zoe", -1, minimum=0)
        return name

    monkeypatch.setattr(Coordinator, "_prepare", late)
    calls = [db.transact(buy, name, idempotency_key="k") for name in "ab"]
    assert len(set(await asyncio.gather(*calls))) == 1
