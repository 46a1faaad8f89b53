"""Data of every kind that a release stores. It uses only released names, so any can run it."""

import asyncio

from kvstore.saga import Saga, Worker

BINARY_KEY, BIG_VALUE = b"\0\xff", bytes(range(256)) * 20


def order_saga(ship):
    order = Saga("order")
    order.step(name="charge")(lambda ctx: {"paid": ctx.input["total"]})
    order.step(name="ship", timeout=3600)(ship)
    return order


def write(db, kvctl, backup):
    """Also takes a backup of two layers. Returns the versions that checks need."""
    versions = [db.put("ann", str(number)) for number in range(20)]
    db.put(BINARY_KEY, BIG_VALUE)
    db.put("gone", "soon")
    db.put("lease", "long", ttl=86400)
    db.add("paid", 30, idempotency_key="payment-9")
    kvctl("user", "add", "reader")
    kvctl("user", "grant", "reader", "read", "--prefix", "a")
    for payload in "first", "second":
        db.transact(lambda tx, payload=payload: tx.publish("orders", payload, key="k"))
    with db.subscribe("orders", "billing") as messages:
        next(messages).ack()
    db.run(_leave_sagas)
    kvctl("backup", backup)
    before_deletion = db.put("zoe", "100")
    db.delete("gone")
    kvctl("backup", backup)
    with db.transaction() as tx:
        tx.add("ann", -9)
        tx.add("zoe", 9)
        tx.prepare("transfer-7")
    return {"ann": versions, "zoe": before_deletion}


def check_data_directory(cluster, facts):
    db = cluster.connect()
    assert db.prepared() == ["transfer-7"]
    db.commit_prepared("transfer-7")
    assert db.get_many(["ann", "zoe"]) == [b"10", b"109"]
    assert [db.get("ann", at=at) for at in facts["ann"]] == [b"%d" % n for n in range(20)]
    assert [entry.value for entry in db.history("gone")] == [None, b"soon"]
    check_what_a_backup_holds_too(cluster)


def check_what_a_backup_holds_too(cluster):
    db = cluster.connect()
    assert db.get_many([BINARY_KEY, "gone"]) == [BIG_VALUE, None]
    assert db.entry("lease").expires_at is not None
    assert db.add("paid", 30, idempotency_key="payment-9") == 30
    assert [(user.name, len(user.rights)) for user in cluster.admin().users()] == [("reader", 1)]
    for group, payload in ("billing", b"second"), ("new", b"first"):
        with db.subscribe("orders", group) as messages:
            assert ((message := next(messages)).key, message.payload) == (b"k", payload)
    assert db.run(_finish_sagas) == [
        {"charge": {"paid": 5}, "ship": "by sea"},
        {"charge": {"paid": 7}, "ship": "by air"},
    ]


async def _leave_sagas(db):
    """One has completed, and one is in the middle of its second step."""
    halfway = asyncio.Event()

    async def ship(ctx):
        if ctx.saga_id == "halfway":
            halfway.set()
            await asyncio.Event().wait()
        return "by sea"

    order = order_saga(ship)
    working = asyncio.create_task(Worker(db, [order]).run())
    await order.start(db, "done", {"total": 5})
    await order.wait(db, "done")
    await order.start(db, "halfway", {"total": 7})
    await halfway.wait()
    working.cancel()
    await asyncio.wait([working])


async def _finish_sagas(db):
    order = order_saga(lambda ctx: "by air")
    working = asyncio.create_task(Worker(db, [order]).run())
    try:
        return [(await order.wait(db, id, timeout=30)).results for id in ("done", "halfway")]
    finally:
        working.cancel()
        await asyncio.wait([working])
