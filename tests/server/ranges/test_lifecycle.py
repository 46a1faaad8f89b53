"""Which replicas a node takes in and drops, and what a crash in the middle of that leaves."""

import asyncio
from copy import deepcopy
from itertools import groupby
from types import SimpleNamespace

import pytest

from kvstore.server.ranges.lifecycle import ReplicaLifecycle
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import DropReplica, RangeInfo
from kvstore.v1.stored_pb2 import Reshape
from tests.server.ranges.group import is_waiting, now, put, settle, soon, until
from tests.server.ranges.transfers import (
    alone,
    checkpoint_every_write,
    install,
    keys_in,
    restart,
    spans_of,
    state_of,
    story,
)
from txn.context import RequestContext
from txn.errors import Refused
from txn.v1.commands_pb2 import Done
from txn.v1.data_pb2 import Failure

A_ROUND = 0.6
"""Seconds, in which a node looks once for replicas to drop."""


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr("kvstore.server.ranges.lifecycle._PAGE_ROWS", 2)


def info_of(*range, term=1, **fields):
    state = state_of(*range, **fields)
    state.applied.term = term
    return RangeInfo(range=state.range, applied=state.applied)


def drop_replica(node, *range):
    info = info_of(*range, term=9, voters=[2])
    return node.lifecycle.drop_replica(b"", DropReplica(info=info), RequestContext.lasting(9))


async def refusal_of(work):
    with pytest.raises(Refused) as refused:
        await work
    return refused.value.failure.code


async def lead(node, *range, keys="", **fields):
    """It is the only voter, and writes the keys through its log."""
    replica = await install(node, state_of(*range, voters=[1], **fields))
    replica.campaign_now()
    await settle()
    for key in keys:
        await replica.leadership.submit(put(key.encode()), RequestContext.lasting(9))
    return replica


def merge(left, right):
    merged = state_of(left.id, (left.span.start + right.span.end).decode(), 9, voters=[1])
    step = Reshape(range=merged.range, absorbed=right.descriptor)
    return asyncio.ensure_future(left.leadership.reshape(step))


def ranges_with_entries(node):
    entries = node.disk.durable_log().table("entries")
    return {int.from_bytes(key[:8]) for key in entries}


async def disks_during(node, work):
    """Copies of the disk, one for each moment at which it changes."""
    task, disks, last = node.run(work), [], None
    while True:
        tables = [database.current().tables for database in node.disk.databases.values()]
        tables.append(node.disk.files["journal"].durable)
        if tables != last:
            disks.append(deepcopy(node.disk))
            last = deepcopy(tables)
        if task.done():
            return disks
        await asyncio.sleep(0.0005)


def stages_of(values):
    return [value for value, _ in groupby(values)]


@alone
async def test_a_snapshot_is_taken_only_if_it_is_range_info_for_a_member_and_nothing_is_in_its_way(
    group,
):
    node = group[1]
    await install(node, state_of(1, "cf", applied=5))
    await install(node, state_of(2, "fk"))
    would_take = node.lifecycle.would_take
    assert [would_take(state_of(1, "cf", applied=at)) for at in (4, 5, 6)] == [False, False, True]
    assert would_take(state_of(3, "kz")) and would_take(state_of(3, "ac"))
    assert not would_take(state_of(3, "kz", voters=[2, 3]))
    assert not would_take(state_of(3, "jz")), "range 2 has yet to apply the split"
    assert not would_take(state_of(1, "ck", applied=6)), "range 2 has not been frozen here"
    node.peers.disk_is_full = True
    assert not would_take(state_of(3, "kz"))


@alone
async def test_a_snapshot_that_is_no_longer_wanted_when_it_has_arrived_changes_nothing(group):
    node = group[1]
    await install(node, state_of(1, "az", applied=6), "ab")
    replica = await install(node, state_of(1, "az", applied=5), "xy")
    assert (replica.applied.position, keys_in(node.state)) == (6, "ab")


@alone
async def test_a_snapshot_from_after_a_split_erases_all_that_the_replica_had_and_no_more(group):
    node = group[1]
    old = await install(node, state_of(1, "cp"), "cdmo")
    await install(node, state_of(2, "ac"), "b")
    await install(node, state_of(3, "pz"), "p")
    assert await install(node, state_of(1, "ck", 2, applied=9), "de") is old
    assert (old.applied.position, keys_in(node.state)) == (9, "bdep")
    assert spans_of(node) == {2: "ac", 1: "ck", 3: "pz"}


@pytest.mark.parametrize("span", ["ap", "am", "az"], ids=["alike", "split since", "merged again"])
@alone
async def test_a_snapshot_from_after_a_merge_replaces_the_frozen_neighbour_too(group, span):
    node = group[1]
    await install(node, state_of(1, "af"), "ab")
    await install(node, state_of(2, "fp", frozen_for=(1, 1)), "fo")
    await install(node, state_of(1, span, 4, applied=9), "bg")
    for _ in range(2):
        assert (spans_of(node), keys_in(node.state)) == ({1: span}, "bg")
        await restart(group)


@alone
async def test_a_replica_stands_still_until_the_snapshot_that_replaces_it_is_on_disk(group):
    node = group[1]
    replica = await lead(node, 1, "az", keys="ab")
    node.disk.nearly_full = True
    installing = node.run(install(node, state_of(1, "az", applied=50, voters=[1]), "x"))
    await asyncio.sleep(3)
    assert replica.leadership is None and replica.applied.position < 50
    assert ranges_with_entries(node) == {1}
    node.disk.nearly_full, began = False, now()
    await installing
    await settle()
    assert now() - began < A_ROUND and replica.applied.position == 50
    assert ranges_with_entries(node) == set()


@alone
async def test_a_full_disk_is_not_asked_again_and_again_to_store_a_snapshot(group):
    node, attempts = group[1], []
    node.disk.is_full = lambda: attempts.append(now()) or len(attempts) < 3
    await install(node, state_of(1, "az"))
    assert attempts[2] - attempts[0] == pytest.approx(1, abs=0.01)


@alone
async def test_a_merge_waits_while_the_range_that_it_absorbs_is_being_installed(group):
    node = group[1]
    left = await lead(node, 1, "af", keys="a")
    right = await install(node, state_of(2, "fp", frozen_for=(1, 1)), "f")
    node.disk.nearly_full = True
    installing = node.run(install(node, state_of(2, "fp", applied=6, frozen_for=(1, 1)), "g"))
    await settle()
    merging = merge(left, right)
    assert await is_waiting(installing, merging)
    node.disk.nearly_full = False
    await installing
    await soon(merging)
    assert (spans_of(node), keys_in(node.state)) == ({1: "ap"}, "ag")


@alone
async def test_a_crash_at_any_step_of_an_install_leaves_the_old_replica_or_the_new(
    group, small_pages, monkeypatch
):
    node = group[1]
    replica = await lead(node, 1, "az", keys="abcd")
    await node.checkpoints.attempt()
    saved = replica.applied.position
    await replica.leadership.submit(put(b"e"), RequestContext.lasting(9))
    with monkeypatch.context() as patch:
        checkpoint_every_write(node, patch)
        await settle()
        disks = await disks_during(node, install(node, state_of(1, "az", applied=50), "xy"))
    on_disk = stages_of(keys_in(DataDirectory(disk).state) for disk in disks)
    assert on_disk == ["abcd", "cde", "e", "", "x", "xy"]
    assert replica.applied.position == 50
    outcomes = []
    for node.disk in disks:
        await restart(group)
        outcomes.append((node.replicas[1].applied.position, keys_in(node.state)))
    assert stages_of(outcomes) == [(saved, "abcd"), (50, "xy")]


@alone
async def test_other_work_goes_on_between_the_steps_of_an_install(group, small_pages):
    node, seen = group[1], []
    await install(node, state_of(1, "az"), "abc")
    node.run(install(node, state_of(1, "az", applied=6), "xy"))
    for _ in range(10):
        seen.append(keys_in(node.state))
        await asyncio.sleep(0)
    assert stages_of(seen) == ["abc", "c", "", "x", "xy"]


@story(voters=0, spares=2, is_led=False)
async def test_a_restart_repeats_no_finished_work_and_only_a_first_voter_stands_at_once(group):
    node = group[1]
    await install(node, state_of(1, "af", voters=[1, 2]), "a")
    await install(node, state_of(2, "fp", voters=[2, 1]), "f")
    await node.checkpoints.attempt()
    await restart(group)
    await settle()
    assert (keys_in(node.state), node.state.buffered_bytes) == ("af", 0)
    assert [sent.range_id for sent in group.sent] == [1]


@pytest.mark.parametrize(
    ("info", "is_dropped"),
    [
        pytest.param(info_of(2, "fp", 4, voters=[2]), True, id="left out"),
        pytest.param(info_of(2, "fp", 4), False, id="still a member"),
        pytest.param(info_of(2, "fp", 3, voters=[2]), False, id="no later generation"),
        pytest.param(info_of(2, "fp", 4, applied=4, voters=[2]), False, id="added again"),
        pytest.param(info_of(1, "ap", 4, applied=1), True, id="merged away"),
        pytest.param(info_of(1, "ap", 2, voters=[2]), False, id="from before its split"),
    ],
)
@alone
async def test_a_replica_is_dropped_once_its_range_has_gone_on_without_it(group, info, is_dropped):
    node = group[1]
    await install(node, state_of(2, "fp", generation=3, applied=5), "fo")
    await install(node, state_of(3, "pz"), "p")
    node.route_table.learn(info)
    node.run(node.lifecycle.run())
    await asyncio.sleep(A_ROUND)
    left = ({3: "pz"}, "p") if is_dropped else ({2: "fp", 3: "pz"}, "fop")
    assert (spans_of(node), keys_in(node.state)) == left


@alone
async def test_a_range_that_was_merged_away_keeps_its_keys_for_the_replica_that_absorbs_it(group):
    node = group[1]
    await install(node, state_of(3, "pz"), "p")
    left = await lead(node, 1, "af")
    right = await install(node, state_of(2, "fp", frozen_for=(1, 1)), "f")
    node.route_table.learn(info_of(1, "ap", 9))
    erasing = asyncio.Event()
    slow = SimpleNamespace(attempt=node.checkpoints.attempt, limit_memory=erasing.wait)
    node.run(ReplicaLifecycle(node.replicas, slow, node.driver).run())
    await asyncio.sleep(A_ROUND)
    assert keys_in(node.state) == "fp"

    # The merge comes in the middle of a round, which began with the absorbed replica on its list.
    node.route_table.learn(info_of(3, "pz", 2, voters=[2]))
    await until(lambda: 3 not in node.replicas)
    await merge(left, right)
    erasing.set()
    await asyncio.sleep(A_ROUND)
    assert (spans_of(node), keys_in(node.state)) == ({1: "ap"}, "f")


@alone
async def test_a_crash_at_any_step_of_a_drop_leaves_the_whole_replica_or_none_of_it(
    group, small_pages, monkeypatch
):
    node = group[1]
    await install(node, state_of(1, "az"), "abcde")
    with monkeypatch.context() as patch:
        checkpoint_every_write(node, patch)
        await settle()
        disks = await disks_during(node, drop_replica(node, 1, "az", 2))
    on_disk = stages_of(keys_in(DataDirectory(disk).state) for disk in disks)
    assert on_disk == ["abcde", "cde", "e", ""]
    outcomes = []
    for node.disk in disks:
        await restart(group)
        outcomes.append((spans_of(node), keys_in(node.state)))
    assert stages_of(outcomes) == [({1: "az"}, "abcde"), ({}, "")]


@alone
async def test_a_dropped_replica_bars_older_snapshots_and_spares_later_keys_after_a_restart(group):
    node = group[1]
    await install(node, state_of(1, "az"), "ax")
    node.route_table.learn(info_of(1, "af", 3, voters=[2]))
    node.run(node.lifecycle.run())
    await asyncio.sleep(A_ROUND)
    await install(node, state_of(2, "fz", 3), "y")
    await restart(group)
    assert (spans_of(node), keys_in(node.state)) == ({2: "fz"}, "y")
    assert [node.lifecycle.would_take(state_of(1, "af", at)) for at in (2, 3)] == [False, True]


@alone
async def test_the_log_of_a_dropped_replica_goes_once_its_tombstone_is_on_disk(group):
    node = group[1]
    await lead(node, 1, "af", keys="a")
    await lead(node, 2, "fp", keys="f")
    node.route_table.learn(info_of(1, "af", 2, term=9, voters=[2]))
    node.disk.nearly_full = True
    node.run(node.lifecycle.run())
    await asyncio.sleep(A_ROUND)
    assert (spans_of(node), ranges_with_entries(node)) == ({2: "fp"}, {1, 2})
    node.disk.nearly_full = False
    await asyncio.sleep(A_ROUND)
    assert ranges_with_entries(node) == {2}

    await node.replicas[2].leadership.submit(put(b"g"), RequestContext.lasting(9))
    await asyncio.sleep(A_ROUND)
    assert keys_in(DataDirectory(node.disk).state) == "f", "later rounds force no checkpoint"


@alone
async def test_a_replica_that_is_back_before_its_old_log_was_emptied_keeps_its_new_log(group):
    node = group[1]
    await drop_replica(node, 1, "az", 2)
    await restart(group)
    await lead(node, 1, "az", 3, keys="a")
    node.run(node.lifecycle.run())
    await asyncio.sleep(A_ROUND)
    assert ranges_with_entries(node) == {1}


@alone
async def test_a_node_that_has_made_way_for_a_range_stays_so_after_a_crash(group):
    node = group[1]
    assert await drop_replica(node, 1, "az", 3) == Done()
    await restart(group)
    assert [node.lifecycle.would_take(state_of(1, "az", at)) for at in (2, 3)] == [False, True]


@alone
async def test_making_way_drops_the_old_replica_with_its_keys_and_its_log(group):
    node = group[1]
    await lead(node, 1, "az", keys="ab")
    assert await drop_replica(node, 1, "az", 2) == Done()
    assert (spans_of(node), keys_in(node.state), ranges_with_entries(node)) == ({}, "", set())


@alone
async def test_a_late_request_to_make_way_does_not_drop_a_replica_that_was_added_since(group):
    node = group[1]
    await install(node, state_of(1, "az", 3), "a")
    assert await refusal_of(drop_replica(node, 1, "az", 2)) == Failure.UNAVAILABLE
    assert (spans_of(node), keys_in(node.state)) == ({1: "az"}, "a")


@alone
async def test_a_request_to_make_way_shows_that_a_replica_in_the_way_was_merged_away(group):
    node = group[1]
    await install(node, state_of(2, "fp"), "f")
    node.run(node.lifecycle.run())
    assert await refusal_of(drop_replica(node, 1, "ap", 2)) == Failure.UNAVAILABLE
    await asyncio.sleep(A_ROUND)
    assert await drop_replica(node, 1, "ap", 2) == Done()


@alone
async def test_a_node_with_a_full_disk_does_not_promise_to_make_way(group):
    node = group[1]
    await install(node, state_of(1, "az"), "a")
    node.peers.disk_is_full = True
    assert await refusal_of(drop_replica(node, 1, "az", 2)) == Failure.STORAGE_FULL
    assert keys_in(node.state) == "a"
    node.peers.disk_is_full, node.disk.nearly_full = False, True  # the driver has yet to notice
    assert await refusal_of(drop_replica(node, 1, "az", 2)) == Failure.STORAGE_FULL
