"""A call that takes several requests still has one timeout."""

import asyncio

import pytest

from kvstore import Unavailable
from tests.sim.scenario import scenario

CALLS = {
    "get": lambda db: db.get("ann", timeout=10),
    "entry": lambda db: db.entry("ann", timeout=10),
    "put": lambda db: db.put("ann", "1", timeout=10),
    "delete": lambda db: db.delete("ann", timeout=10),
    "add": lambda db: db.add("ann", 1, timeout=10),
    "tx.get": lambda db: db.transaction().get("ann", timeout=10),
    "for_update": lambda db: db.transaction().get("ann", for_update=True, timeout=10),
    "tx.scan": lambda db: anext(db.transaction().scan("ann", timeout=10)),
}


@pytest.mark.parametrize("name", CALLS)
@scenario()
async def test_a_call_that_meets_an_outage_and_then_a_lock_ends_on_time(sim, name):
    db = sim.connect()
    (tx := db.transaction()).put("ann", "0")
    await tx.prepare("held")
    for machine in sim.machines.values():
        machine.crash()
    await asyncio.sleep(1)
    began, call = sim.loop.time(), asyncio.ensure_future(CALLS[name](db))
    await asyncio.sleep(4)
    for machine in sim.machines.values():
        machine.start()
    with pytest.raises(Unavailable, match="held"):
        await call
    assert 9.5 < sim.loop.time() - began < 10.5
