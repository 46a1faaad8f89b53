"""After a restart, a node knows of the reads it confirmed only by the ceiling on its disk."""

import asyncio

import pytest

from tests.sim.scenario import scenario


@pytest.mark.parametrize("slow", [1, 2], ids=["the leader", "its follower"])
@scenario()
async def test_no_write_lands_below_a_read_that_was_confirmed_on_a_slow_disk(sim, slow):
    await sim.place(ann=1)
    db, disk = sim.connect(1), sim.machines[slow].disk
    await db.put("ann", "old")
    sim.machines[3].crash()  # so it never hears of the read
    await asyncio.sleep(2)

    # The disk hangs until the clock has left the stored ceiling far behind, and stays slow.
    disk.slowdown = 10**6
    await asyncio.sleep(1.5)
    view = await db.snapshot()
    reading = asyncio.ensure_future(view.get("ann"))
    await asyncio.sleep(0.01)
    disk.slowdown, disk.sync_seconds = 1, 0.1
    assert await reading == b"old"

    # The power fails. The slow node and node 3 come back, with clocks that are behind and are
    # then set back further.
    for machine in sim.machines.values():
        machine.crash(power_cut=True)
        machine.clock_offset, machine.disk.sync_seconds = -0.3, 0.001
    for id in slow, 3:
        sim.machines[id].start()
    await sim.until(lambda: len(sim.serving()) == 2)
    for id in slow, 3:
        sim.machines[id].clock_offset = -3

    db = sim.connect(slow, 3)
    version = await db.put("ann", "new")
    assert await db.get("ann", at=view.version) == b"old"
    assert version > view.version
