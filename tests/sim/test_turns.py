import asyncio
from collections import Counter

import pytest

from kvstore.client.transport.connection import Connection
from kvstore.errors import InvalidRequest
from kvstore.protocol.turns import LAPSE_SECONDS
from kvstore.storage import directory
from tests.sim.scenario import scenario

ACCOUNTS = ["ann", "bob", "ida", "yan", "zoe"]


async def increment(db, **options):
    async with db.transaction() as tx:
        await tx.get("unrelated")
        tx.put("ann", str(int(await tx.get("ann", **options) or 0) + 1))


@scenario()
async def test_transactions_that_read_for_update_do_not_conflict(sim):
    clients = [sim.connect() for _ in range(4)]
    await asyncio.gather(*(increment(db, for_update=True) for db in clients * 5))
    assert await clients[0].get("ann") == b"20"


@pytest.mark.parametrize("clients", [1, 4])
@scenario()
async def test_transact_takes_turns_by_itself_and_starves_nobody(sim, clients):
    dbs, runs, done = [sim.connect() for _ in range(clients)], Counter(), Counter()

    async def move(tx, caller, source, target):
        runs[caller] += 1
        balances = [int(await tx.get(key) or 0) for key in (source, target)]
        tx.put(source, str(balances[0] - 1))
        tx.put(target, str(balances[1] + 1))

    async def call(caller):
        while sum(done.values()) < 200:
            await dbs[caller % clients].transact(move, caller, *sim.random.sample(ACCOUNTS, 2))
            done[caller] += 1

    await asyncio.gather(*map(call, range(16)))
    assert sum(map(int, await dbs[0].get_many(ACCOUNTS))) == 0
    assert min(done.values()) >= 5 and sum(runs.values()) < 2.5 * sum(done.values())


@scenario()
async def test_a_turn_ends_with_a_rollback_and_lapses_if_abandoned(sim):
    one, other, now = sim.connect(), sim.connect(), sim.loop.time
    for ending, least, most in ("rollback", 0, 0.1), (None, LAPSE_SECONDS / 2, 2 * LAPSE_SECONDS):
        await (tx := one.transaction()).get("ann", for_update=True)
        began = now()
        await (tx.rollback() if ending else asyncio.sleep(0))
        await increment(other, for_update=True)
        assert least < now() - began < most


async def move_one(db, source, target):
    async with db.transaction() as tx:
        balances = await tx.get_many([source, target], for_update=True)
        tx.put(source, str(int(balances[0] or 0) - 1))
        tx.put(target, str(int(balances[1] or 0) + 1))


@pytest.fixture(params=[1, 2])
def version(request, monkeypatch):
    monkeypatch.setattr(directory, "FORMAT", request.param)
    return request.param


@scenario()
async def test_a_turn_travels_with_the_read_and_the_commit_once_all_nodes_know_how(
    sim, monkeypatch, version
):
    clients, sent, encode = [sim.connect() for _ in range(4)], Counter(), Connection._encode
    await asyncio.gather(*(db.get_many(["ann", "zoe"]) for db in clients))

    def count(connection, request, seconds):
        sent[request.WhichOneof("kind")] += 1
        return encode(connection, request, seconds)

    monkeypatch.setattr(Connection, "_encode", count)
    began = sim.loop.time()
    await asyncio.gather(*(move_one(db, "ann", "zoe") for db in clients * 3))
    assert sim.loop.time() - began < 2 * LAPSE_SECONDS
    assert await clients[0].get_many(["ann", "zoe"]) == [b"-12", b"12"]
    assert (sent["turn"], sent["commit"]) == (24 if version == 1 else 0, 12)


@scenario()
async def test_a_failed_commit_ends_its_turn(sim):
    one, other = sim.connect(), sim.connect()
    await one.put("zoe", "not a number")
    await (tx := one.transaction()).get("ann", for_update=True)
    tx.add("zoe", 1)
    with pytest.raises(InvalidRequest):
        await tx.commit()
    began = sim.loop.time()
    await move_one(other, "ann", "bob")
    assert sim.loop.time() - began < LAPSE_SECONDS / 4


@scenario()
async def test_one_who_waits_holds_no_other_key_of_the_same_leader(sim):
    await sim.place(ann=1, ida=1, zoe=1)
    first, second, third, fourth = (sim.connect() for _ in range(4))
    await asyncio.gather(*(db.get_many(ACCOUNTS) for db in (first, second, third, fourth)))
    await first.transaction().get("zoe", for_update=True)
    oldest = asyncio.create_task(move_one(second, "yan", "zoe"))
    await asyncio.sleep(0.02)
    waiting = asyncio.create_task(move_one(third, "ann", "zoe"))
    await asyncio.sleep(0.02)
    began = sim.loop.time()
    await move_one(fourth, "ann", "bob")
    assert sim.loop.time() - began < LAPSE_SECONDS / 4 and not waiting.done()
    await asyncio.gather(oldest, waiting)


@scenario()
async def test_a_read_that_never_gets_its_turn_goes_on_without_it(sim, monkeypatch):
    monkeypatch.setattr("kvstore.protocol.turns.LAPSE_SECONDS", 60)
    one, other = sim.connect(), sim.connect(timeout=4)
    await one.put("ann", "7")
    await one.transaction().get("ann", for_update=True)
    began = sim.loop.time()
    assert await other.transaction().get("ann", for_update=True) == b"7"
    assert 1.5 < sim.loop.time() - began < 2.5


@scenario()
async def test_a_client_remembers_only_so_many_hot_keys(sim, monkeypatch):
    monkeypatch.setattr("kvstore.client.transactions.contention._MOST_HOT_KEYS", 4)

    async def touch(tx, key):
        tx.put(key, await tx.get(key, for_update=True) or "")

    db = sim.connect()
    await asyncio.gather(*(db.transact(touch, f"k{n // 2}") for n in range(40)))
    assert 0 < len(db._contention.hot.until) <= 4
