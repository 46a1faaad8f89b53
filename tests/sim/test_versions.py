"""The cluster version. An older release is played by this one with a lower FORMAT."""

import asyncio

import pytest

from kvstore.saga import Saga
from kvstore.storage import directory
from tests.sim.scenario import restart, scenario
from txn.errors import Refused


@pytest.fixture
def release(monkeypatch):
    def install(format):
        monkeypatch.setattr(directory, "FORMAT", format)

    install(1)
    return install


def versions(sim):
    return [machine.node.parts.transport.nodes.version for machine in sim.serving()]


@scenario()
async def test_a_new_cluster_is_at_the_highest_version_from_its_first_moment(sim):
    await sim.until(sim.serving)
    assert set(versions(sim)) == {directory.FORMAT}


@scenario()
async def test_it_rises_when_the_last_node_is_upgraded_and_then_none_can_go_back(sim, release):
    await sim.connect().put("ann", "1")
    release(2)
    await restart(sim, 1, 2)
    await asyncio.sleep(3)
    assert versions(sim) == [1, 1, 1]
    release(1)
    await restart(sim, 1)  # it can still be undone

    release(2)
    await restart(sim, 1, 3)
    await sim.until(lambda: not sim.problems(2))
    await sim.until(lambda: versions(sim) == [2, 2, 2], seconds=3)
    release(1)
    for machine in sim.machines.values():
        machine.crash(power_cut=True)
        machine.start()
    await sim.until(lambda: all(machine.last_words for machine in sim.machines.values()))
    assert "is in format 2, and this kvstore reads formats up to 1" in sim.machines[1].last_words


@scenario()
async def test_a_node_that_is_down_holds_it_back_until_it_is_removed(sim, release):
    await sim.connect().put("ann", "1")
    sim.machines[3].crash()
    release(2)
    await restart(sim, 1, 2)
    await asyncio.sleep(3)
    assert versions(sim) == [1, 1]
    await sim.remove(3)
    await sim.until(lambda: versions(sim) == [2, 2], seconds=3)


@scenario()
async def test_it_waits_for_a_node_that_has_not_stored_its_promise(sim, release):
    await sim.connect().put("ann", "1")
    release(2)
    await restart(sim, 3)
    sim.machines[3].disk.quite_full = True
    await restart(sim, 1, 2)
    await asyncio.sleep(5)
    assert versions(sim) == [1, 1, 1]
    sim.machines[3].disk.quite_full = False
    await sim.until(lambda: versions(sim) == [2, 2, 2], seconds=3)


@scenario()
async def test_an_older_release_cannot_join_an_upgraded_cluster(sim, monkeypatch):
    await sim.connect().put("ann", "1")
    monkeypatch.setattr(directory, "FORMAT", 1)
    with pytest.raises(Refused, match="was first started with an older release"):
        await sim.add()


@scenario()
async def test_a_saga_wait_whose_watch_cannot_start_holds_up_no_write(sim, release):
    db, saga = sim.connect(), Saga("order")

    @saga.step()
    async def pay(ctx):
        pass

    await saga.start(db, "1", {})
    tx = db.transaction()
    await saga.start(tx, "2", {})
    await tx.prepare("undecided")
    waiting = asyncio.create_task(saga.wait(db, "1"))
    await asyncio.sleep(0.1)
    assert await db.put("ann", "1", timeout=1)
    waiting.cancel()
