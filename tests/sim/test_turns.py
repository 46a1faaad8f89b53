import asyncio
from collections import Counter

import pytest

from kvstore.protocol.turns import LAPSE_SECONDS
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


@scenario()
async def test_a_client_remembers_only_so_many_hot_keys(sim, monkeypatch):
    monkeypatch.setattr("kvstore.client.transactions.contention._MOST_HOT_KEYS", 4)

    async def touch(tx, key):
        tx.put(key, await tx.get(key, for_update=True) or "")

    db = sim.connect()
    await asyncio.gather(*(db.transact(touch, f"k{n // 2}") for n in range(40)))
    assert 0 < len(db._contention.hot.until) <= 4
