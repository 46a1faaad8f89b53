"""When the state goes to disk, and how much of the log is kept behind it."""

import asyncio

import pytest

from kvstore.storage.directory import DataDirectory
from kvstore.storage.disk import DiskFull
from tests.server.ranges.group import is_waiting, now, put, settle, soon, story, write
from txn.v1.data_pb2 import Op

DUE, MOST = 1000, 2000
ENTRY = 1000
"""The bytes that one of `write_and_checkpoint` counts for, within a few percent."""


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._DUE_BYTES", DUE)
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._MAX_BUFFERED_BYTES", MOST)


def buffer(node, size):
    """So that exactly that much waits for a checkpoint."""
    node.state["staged"].put(b"", b"")
    before = node.state.buffered_bytes
    node.state["staged"].put(b"", b"")
    overhead = node.state.buffered_bytes - before
    node.state["staged"].put(b"", bytes(size - node.state.buffered_bytes - overhead))


def applied_on_disk(node):
    return [state.applied.position for state in DataDirectory(node.disk).state.replicas()]


def entries_on_disk(node):
    return len(node.disk.durable_log().table("entries"))


async def write_and_checkpoint(node, times=1):
    for _ in range(times):
        await node.submit(put(b"u", value=bytes(ENTRY - 125)))
        await node.checkpoints.attempt()
    await settle()


@story(voters=1)
async def test_a_restart_goes_on_from_the_checkpoint_and_applies_each_entry_once(group):
    node = group[1]

    def add():
        return node.submit(write(ops=[Op(key=b"u", add=Op.Add(amount="1"))]))

    await add()
    assert await node.checkpoints.attempt() is True
    await add()
    await node.start()
    assert node.replica.applied.position == 2
    node.replica.campaign_now()
    assert (await add()).results[0].value == b"3"


@story(voters=1)
async def test_the_state_is_saved_every_so_often_and_an_unchanged_one_costs_no_write(group):
    node = group[1]
    node.run(node.checkpoints.run())
    await asyncio.sleep(0.79)
    assert applied_on_disk(node) == []
    await asyncio.sleep(0.1)
    assert applied_on_disk(node) == [1]
    node.disk.sync_seconds = 9
    assert await soon(node.checkpoints.attempt())


@pytest.mark.parametrize(("size", "is_urgent"), [(DUE, False), (DUE + 1, True)])
@story(spares=1)
async def test_a_checkpoint_comes_early_and_hurries_once_enough_has_gathered(
    group, size, is_urgent, small_buffers
):
    node = group[4]
    assert await node.checkpoints.attempt()  # which leaves no hurry behind
    node.run(node.checkpoints.run())
    await settle()
    buffer(node, size)
    await node.checkpoints.limit_memory()
    await asyncio.sleep(0.002)
    assert node.state.buffered_bytes == (0 if is_urgent else size)
    await asyncio.sleep(0.775)
    assert node.state.buffered_bytes == (0 if is_urgent else size)
    await settle()
    assert node.state.buffered_bytes == 0


@story(spares=1)
async def test_a_checkpoint_hurries_for_one_who_asks(group):
    buffer(group[4], DUE)
    began = now()
    await group[4].checkpoints.attempt()
    assert now() - began < 0.002


@story(spares=1)
async def test_a_writer_waits_while_too_much_is_in_memory_and_no_longer(group, small_buffers):
    node = group[4]
    buffer(node, MOST)
    await soon(node.checkpoints.limit_memory())
    buffer(node, MOST + 1000)
    writer = asyncio.ensure_future(node.checkpoints.limit_memory())
    assert await is_waiting(writer)
    await node.checkpoints.attempt()
    await soon(writer)


@story(voters=1)
async def test_no_more_entries_are_taken_while_too_much_is_in_memory(group, small_buffers):
    node = group[1]
    await node.submit(put(b"u", value=bytes(MOST)))
    second = node.submit(put(b"u"))
    assert await is_waiting(second)
    await node.checkpoints.attempt()
    await soon(second)


@pytest.mark.parametrize("is_foreseen", [True, False])
@story(voters=1, log_retention=0)
async def test_on_a_full_disk_nothing_is_saved_and_no_log_is_cut(group, is_foreseen, monkeypatch):
    async def refuse(*_):
        raise DiskFull

    node = group[1]
    await node.submit(put(b"u"))
    with monkeypatch.context() as patch:
        if is_foreseen:
            patch.setattr(node.disk, "nearly_full", True)
        else:
            patch.setattr(node.state.database, "commit", refuse)
        assert await node.checkpoints.attempt() is False
    await settle()
    assert (applied_on_disk(node), entries_on_disk(node)) == ([], 2)
    assert await node.checkpoints.attempt()
    await settle()
    assert (applied_on_disk(node), entries_on_disk(node)) == ([2], 0)


@pytest.mark.parametrize("before", [True, False], ids=["it ends meanwhile", "it begins meanwhile"])
@story(voters=1, log_retention=0)
async def test_a_checkpoint_that_overlaps_an_installation_cuts_no_log(group, before):
    node = group[1]
    await node.submit(put(b"u"))
    node.replica.installing, node.disk.sync_seconds = before, 0.04
    checkpoint = asyncio.ensure_future(node.checkpoints.attempt())
    assert await is_waiting(checkpoint)
    node.replica.installing = not before
    assert await checkpoint
    assert applied_on_disk(node) == ([] if before else [2])
    assert node.replica.raft.log.base.position == 0


@story(voters=1, log_retention=32 * ENTRY)
async def test_a_busy_range_keeps_its_retention_and_cuts_its_log_in_sixteenths(group):
    node, sizes = group[1], []
    await write_and_checkpoint(node, 40)
    for _ in range(12):
        await write_and_checkpoint(node)
        sizes.append(entries_on_disk(node))
    assert set(sizes) == {32, 33}


@story(learners=1, log_retention=32 * ENTRY)
async def test_a_range_that_sleeps_keeps_no_log_unless_a_member_is_down(group):
    leader = group[1]
    await write_and_checkpoint(leader, 6)
    await group.fall_asleep()
    for down, kept in ({3}, 7), ({4}, 7), (set(), 0):
        group.is_down = down
        await leader.checkpoints.attempt()
        await settle()
        assert entries_on_disk(leader) == kept


@story(voters=1, log_retention=32 * ENTRY)
async def test_a_log_of_less_than_a_sixteenth_of_the_retention_is_not_worth_cutting(group):
    node, sizes = group[1], []
    for _ in range(6):
        await node.submit(put(b"u", value=bytes(ENTRY * 2 // 3)))
        await group.fall_asleep()
        await node.checkpoints.attempt()
        await settle()
        sizes.append(entries_on_disk(node))
    assert sizes == [2, 3, 0, 1, 2, 0]


@story(voters=1, log_retention=32 * ENTRY)
async def test_the_log_that_an_earlier_run_has_left_is_cut_too(group):
    node = group[1]
    await write_and_checkpoint(node, 5)
    await node.start()
    node.replica.campaign_now()
    await group.fall_asleep()
    await node.checkpoints.attempt()
    await settle()
    assert entries_on_disk(node) == 1  # the one that opened this term


@story(log_retention=0)
async def test_a_leader_keeps_more_for_a_follower_that_is_behind_but_not_for_ever(
    group, monkeypatch
):
    monkeypatch.setattr("kvstore.server.ranges.replica._CATCH_UP_LOG_BYTES", 5 * ENTRY)
    leader = group[1]
    await write_and_checkpoint(leader)
    await group.tick(2)
    group.lose_appends(3)
    await write_and_checkpoint(leader, 3)
    assert entries_on_disk(leader) == 3
    await write_and_checkpoint(leader, 6)
    assert entries_on_disk(leader) == 5

    await group.tick(4)
    await group[2].checkpoints.attempt()
    group.is_down = {3}
    await leader.checkpoints.attempt()
    await settle()
    assert (entries_on_disk(leader), entries_on_disk(group[2])) == (0, 0)
