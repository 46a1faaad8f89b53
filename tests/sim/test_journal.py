"""A lone node has no peer to make up for what its journal loses."""

import asyncio

import pytest

from kvstore.storage.journal_format import PAGE_BYTES
from tests.sim.scenario import restart, scenario


async def catch_a_write_before_its_flush(sim, db, value):
    """Returns the journal's file, with that value in its unsynced sectors."""
    file = sim.machines[1].disk.open_file("journal")
    sim.machines[1].disk.sync_seconds = 0.1
    writing = asyncio.ensure_future(db.put("ann", value))
    await sim.until(lambda: any(value[:50] in sector for sector in file.unsynced.values()))
    writing.cancel()
    sim.machines[1].disk.sync_seconds = 0.001
    return file


async def last_words_after_a_start(sim):
    sim.machines[1].start()
    await sim.until(lambda: sim.machines[1].last_words or sim.serving())
    return sim.machines[1].last_words or ""


@pytest.mark.parametrize("lost_sector", [0, 1, 9])
@scenario(nodes=1)
async def test_a_torn_write_is_dropped_whole_and_what_was_acknowledged_stays(sim, lost_sector):
    db = sim.connect()
    await db.put("ann", "acknowledged")
    file = await catch_a_write_before_its_flush(sim, sim.connect(), b"torn" * 1500)
    sim.machines[1].crash()
    file.keep_only([at for n, at in enumerate(sorted(file.unsynced)) if n != lost_sector])
    await restart(sim, 1)
    assert await db.get("ann") == b"acknowledged"

    await db.put("ann", "over the torn one")
    await restart(sim, 1)
    assert await db.get("ann") == b"over the torn one"


@scenario(nodes=1)
async def test_what_a_node_finds_after_a_kill_survives_a_power_cut(sim):
    machine = sim.machines[1]
    await sim.connect().put("ann", "before")
    file = await catch_a_write_before_its_flush(sim, sim.connect(), b"unsynced" * 20)
    machine.crash()
    machine.disk.slowdown = 10**6  # no later write is flushed, to take this one along
    machine.start()
    await sim.until(lambda: machine.node and machine.node.replicas)
    found = {id: replica.raft.log.last for id, replica in machine.node.replicas.items()}

    machine.crash()
    file.keep_only([])
    machine.start()
    await sim.until(lambda: machine.node and machine.node.replicas)
    assert {id: replica.raft.log.last for id, replica in machine.node.replicas.items()} == found
    machine.disk.slowdown = 1
    assert await sim.connect().get("ann") == b"unsynced" * 20


@pytest.mark.parametrize("seconds_later", [0, 2], ids=["the last", "an earlier one"])
@scenario(nodes=1)
async def test_a_flipped_bit_in_an_acknowledged_record_stops_the_node(sim, seconds_later):
    await sim.connect().put("ann", "precious")
    await asyncio.sleep(seconds_later)
    sim.machines[1].crash()
    content = sim.machines[1].disk.files["journal"].durable
    content[content.index(b"precious")] ^= 1
    assert "journal in disk 1 fails its checksum" in await last_words_after_a_start(sim)


@scenario(nodes=1)
async def test_a_record_that_the_disk_has_lost_is_noticed_by_the_next(sim):
    db = sim.connect()
    await db.put("ann", "precious")
    await db.put("zoe", "later")
    sim.machines[1].crash()
    content = sim.machines[1].disk.files["journal"].durable
    page = content.index(b"precious") // PAGE_BYTES * PAGE_BYTES
    content[page : page + PAGE_BYTES] = bytes(PAGE_BYTES)
    assert "of journal in disk 1 has been lost" in await last_words_after_a_start(sim)


@scenario(nodes=1)
async def test_no_power_cut_loses_a_write_while_the_journal_goes_round(sim, monkeypatch):
    monkeypatch.setattr("kvstore.storage.journal._FILE_BYTES", 3 * PAGE_BYTES)
    db = sim.connect()
    for n in range(1, 41):
        adding = asyncio.ensure_future(db.add("n", 1))
        await asyncio.sleep(n * sim.machines[1].disk.sync_seconds / 10)
        await restart(sim, 1)
        assert await adding == n
    assert len(sim.machines[1].disk.files["journal"].durable) == 3 * PAGE_BYTES
