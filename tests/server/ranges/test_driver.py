"""What a cycle sends and syncs, and in which order; who gets ticks; and a disk in trouble."""

import asyncio
import logging

import pytest

from kvstore.server.peers.clock import CEILING_LEASE_NS
from kvstore.server.ranges.driver import TICK_SECONDS
from kvstore.v1.stored_pb2 import ClusterMetadata
from raft import EntryId
from raft.messages import (
    Accepted,
    Append,
    Heartbeat,
    HeartbeatReply,
    RequestPreVote,
    RequestVote,
    TimeoutNow,
)
from tests.server.ranges.group import is_waiting, put, settle, soon, story, until
from txn.clock import SECOND
from txn.context import RequestContext

ORIGIN = EntryId(0, 0)


def record_ticks(replica):
    ticks, tick = [], replica.tick
    replica.tick = lambda: ticks.append(tick())
    return ticks


def sleepers(group):
    return [id for id, node in group.items() if node.replica.raft.is_quiescent]


@story()
async def test_a_leader_sends_before_it_syncs_and_a_follower_accepts_only_after(group):
    leader, write = group[1], group[1].log.write
    sent_by_then = []
    leader.log.write = lambda *args: sent_by_then.extend(group.senders_of(Append)) or write(*args)
    group[2].disk.sync_seconds = group[3].disk.sync_seconds = 0.04
    group.sent.clear()
    writing = leader.submit(put(b"u"))
    assert await is_waiting(writing)
    assert sent_by_then == [1] and group.senders_of(Accepted) == []
    await soon(writing)


@story()
async def test_a_read_does_not_wait_for_the_sync_of_a_write_in_its_cycle(group):
    group[1].disk.sync_seconds = 1
    writing = group[1].submit(put(b"u"))
    await soon(group[1].leadership.confirm_read())
    assert await is_waiting(writing)


@story(voters=1)
async def test_requests_that_are_a_few_tasks_apart_share_a_cycle(group):
    node, syncs = group[1], group[1].syncs

    async def submit_after(passes):
        for _ in range(passes):
            await asyncio.sleep(0)
        await node.leadership.submit(put(b"u"), RequestContext.lasting(1))

    await asyncio.gather(*map(submit_after, range(4)))
    assert node.syncs == syncs + 1


@story(voters=1)
async def test_one_sync_serves_all_ranges_and_its_time_is_noted(group):
    node = group[1]
    await node.split(b"um")
    await settle()
    syncs, total_ns = node.syncs, node.metrics.syncs.total_ns
    node.disk.sync_seconds = 0.1
    right = node.replicas[1].leadership.submit(put(b"uz"), RequestContext.lasting(1))
    await asyncio.gather(node.submit(put(b"ua")), right)
    assert node.syncs == syncs + 1
    assert node.metrics.syncs.total_ns - total_ns == pytest.approx(SECOND / 10, rel=0.01)


@pytest.mark.parametrize("id", [1, 2], ids=["leader", "follower"])
@pytest.mark.parametrize("unstored", ["clock", "metadata"])
@story(voters=2)
async def test_a_node_says_nothing_under_a_clock_or_a_metadata_that_it_could_forget(
    group, id, unstored
):
    node = group[id]
    node.disk.sync_seconds = 0.04
    if unstored == "clock":
        node.clock.observe(node.log.clock_ceiling + CEILING_LEASE_NS)
    else:
        node.log.metadata = ClusterMetadata(edition=1)
    group.sent.clear()
    read = asyncio.ensure_future(group[1].leadership.confirm_read())
    assert await is_waiting(read)
    assert id not in group.senders_of(Heartbeat | HeartbeatReply)
    await soon(read)
    assert node.log.clock_ceiling > node.clock.now() and not node.log.has_unsaved_metadata


@story()
async def test_the_ceiling_is_lifted_at_half_its_lease_and_no_read_waits_for_that(group):
    node = group[1]
    ceiling, syncs = node.log.clock_ceiling, node.syncs
    await node.submit(put(b"u"))
    node.clock.observe(ceiling - CEILING_LEASE_NS // 2)
    await node.leadership.confirm_read()
    await settle()
    assert (node.log.clock_ceiling, node.syncs) == (ceiling, syncs + 1)

    node.disk.sync_seconds = 0.1
    node.clock.observe(ceiling)
    await soon(node.leadership.confirm_read())
    await asyncio.sleep(0.1)
    assert node.log.clock_ceiling == ceiling + CEILING_LEASE_NS


@story()
async def test_an_idle_node_takes_a_cycle_a_tick_and_syncs_only_to_keep_its_ceiling_ahead(group):
    node, ticks = group[1], record_ticks(group[1].replica)
    group.start_ticking()
    await until(lambda: node.replica.is_asleep)
    await settle()
    ticks.clear()
    cycles, syncs = node.peers.flushes, node.syncs
    for _ in range(40):
        await asyncio.sleep(TICK_SECONDS)
        assert node.log.clock_ceiling > node.clock.now()
    assert (ticks, node.peers.flushes - cycles) == ([], 40)
    assert 6 <= node.syncs - syncs <= 8


@story()
async def test_a_follower_applies_at_a_tick_or_when_much_has_gathered(group, monkeypatch):
    leader, follower = group[1], group[2]
    follower.run(follower.driver.tick())
    await asyncio.sleep(0.001)
    for _ in range(2):
        await leader.submit(put(b"u"))
    await settle()
    assert (follower.replica.applied.position, follower.replica.raft.log.commit) == (0, 2)
    await asyncio.sleep(TICK_SECONDS)
    assert follower.replica.applied.position == 2

    await leader.submit(put(b"u", value=bytes(1 << 20)))
    assert follower.replica.applied.position == 3


@story(spares=1)
async def test_a_node_says_that_it_lacks_a_range_to_those_who_expect_an_answer(group):
    node = group[4]
    for message in (
        Append(1, 1, ORIGIN, (), 0),
        Heartbeat(2, 1, 0, 1),
        RequestPreVote(3, 1, ORIGIN),
        RequestVote(5, 1, ORIGIN, False),
        Accepted(6, 1, 1),
    ):
        node.driver.on_message(7, message)
    assert node.peers.missing == [(1, 7), (2, 7), (3, 7), (5, 7)]


@story(log_retention=0)
async def test_a_follower_that_the_log_no_longer_reaches_is_sent_a_snapshot(group):
    group.is_down = group.is_cut_off = {3}
    await group[1].submit(put(b"u"))
    await group[1].checkpoints.attempt()
    await group.heal()
    assert group[1].snapshots_sent == [(0, 3)]


@story(learners=1)
async def test_a_node_that_comes_up_wakes_the_leaders_that_it_follows(group):
    await group.fall_asleep()
    group[1].driver.on_node_up(9)
    group[2].driver.on_node_up(3)
    assert sleepers(group) == [1, 2, 3, 4]
    group[1].driver.on_node_up(4)
    group.start_ticking()
    await until(lambda: sleepers(group) == [], seconds=0.2)


@story(learners=1)
async def test_a_node_that_goes_down_wakes_only_leaders_that_need_its_vote(group):
    await group.fall_asleep()
    group[1].driver.on_node_down(4)
    group[2].driver.on_node_down(3)
    assert sleepers(group) == [1, 2, 3, 4]
    group[1].driver.on_node_down(3)
    assert sleepers(group) == [2, 3, 4]


@story()
async def test_a_leader_that_goes_down_is_replaced_without_an_election_timeout(group):
    group.is_cut_off = {1}
    for id in 2, 3:
        group[id].driver.on_node_down(1)
    group.start_ticking()
    await until(lambda: group[2].leadership, seconds=0.2)


@story()
async def test_a_woken_leader_that_was_asleep_gets_ticks_again(group):
    group.start_ticking()
    await until(lambda: group[1].replica.is_asleep)
    await asyncio.sleep(2 * TICK_SECONDS)
    group.is_cut_off = {1}
    group[1].driver.on_node_down(2)
    await until(lambda: group[1].leadership is None, seconds=1)


@story()
async def test_a_node_that_is_leaving_serves_on_but_seeks_no_leadership(group):
    for node in group.values():
        node.driver.leaving = True
    group.start_ticking()
    group.sent.clear()
    await soon(group[1].submit(put(b"u")))
    group[2].driver.on_message(0, TimeoutNow(1, 1))
    await asyncio.sleep(3 * TICK_SECONDS)
    assert group.senders_of(Heartbeat)
    group.is_cut_off = {1}
    await asyncio.sleep(2)
    assert group.senders_of(RequestPreVote | RequestVote) == []
    assert [node.replica.raft.term for node in group.values()] == [1, 1, 1]


@story()
async def test_a_retired_replica_gets_no_ticks_and_its_last_entries_are_not_acknowledged(group):
    node, replica = group[2], group[2].replica
    ticks, syncs = record_ticks(replica), node.syncs
    group.sent.clear()
    node.driver.on_message(0, Append(1, 1, replica.raft.log.last, (), 0))
    node.replicas.remove(0, b"", 1)
    node.run(node.driver.tick())
    await asyncio.sleep(2 * TICK_SECONDS)
    assert (ticks, group.sent, node.syncs) == ([], [], syncs)


@story(voters=1)
async def test_emptying_a_log_returns_when_it_is_empty_on_disk_and_keeps_the_vote(group):
    node, members = group[1], group[1].replica.raft.log.members
    await node.submit(put(b"u"))
    node.replicas.remove(0, b"", 1)
    await settle()
    await soon(node.driver.empty_logs([0, 7]))
    hard, _ = node.log.load(0, members)
    assert (hard.term, hard.vote, hard.last) == (1, 1, ORIGIN)
    syncs = node.syncs
    await soon(node.driver.empty_logs([0, 7]))
    assert node.syncs == syncs


@story()
async def test_a_node_whose_sync_takes_three_seconds_stands_aside_until_it_ends(group, caplog):
    node, ticks = group[1], record_ticks(group[1].replica)
    group.start_ticking()
    await settle()
    node.disk.slowdown = 10**6
    node.leadership.proposals.request_entry()
    await asyncio.sleep(3 - TICK_SECONDS)
    assert not node.peers.disk_is_stalled
    await asyncio.sleep(TICK_SECONDS)
    assert node.peers.disk_is_stalled

    ticks.clear()
    node.driver.on_message(0, Heartbeat(2, 99, 0, 1))
    assert node.replica.raft.term < 99
    await asyncio.sleep(1)
    assert ticks == [] and node.replica.raft.leader_id is None
    assert caplog.messages == ["the disk is not keeping up; standing aside until it does"]

    node.disk.slowdown = 1
    await until(lambda: not node.peers.disk_is_stalled, seconds=0.2)
    await until(lambda: ticks, seconds=0.2)


@story(voters=1)
async def test_a_lone_leader_whose_disk_hangs_turns_its_requests_away(group):
    group.start_ticking()
    group[1].disk.slowdown = 10**6
    group[1].leadership.proposals.request_entry()
    await until(lambda: group[1].leadership is None, seconds=3.1)


@story(voters=1)
async def test_a_full_disk_is_reported_once_and_tried_again_at_each_tick(group, caplog):
    caplog.set_level(logging.INFO, "kvstore.server.ranges.driver")
    node, write, attempts = group[1], group[1].log.write, []
    node.log.write = lambda *args: attempts.append(args) or write(*args)
    group.start_ticking()
    node.disk.quite_full = True
    writing = node.submit(put(b"u"))
    await asyncio.sleep(10 * TICK_SECONDS)
    assert node.driver.disk_is_full and not writing.done() and len(attempts) == 10
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    node.disk.quite_full = False
    await asyncio.sleep(2 * TICK_SECONDS)
    assert not node.driver.disk_is_full and writing.result().version
    assert caplog.messages[1:] == ["the disk has room again"]
