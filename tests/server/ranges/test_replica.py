"""A replica's elections, sleep, snapshots, reshapes and bounds on memory."""

import asyncio

import pytest

from kvstore.server.ranges.replica import SETTINGS
from kvstore.storage.checksum import Corrupt
from kvstore.v1.peer_pb2 import RangeInfo
from kvstore.v1.stored_pb2 import EntryId, RangeDescriptor, ReplicaState, Reshape
from raft.messages import Heartbeat, HeartbeatReply, RequestPreVote, Vote
from tests.server.ranges.group import is_waiting, prepare, put, resolve, settle, soon, story
from txn.clock import SECOND
from txn.spans import Span
from txn.v1.commands_pb2 import Forget, MachineState


def leaders_told(node):
    return [(info.leader, info.term) for info in node.info]


def saved_state(node):
    node.replica.save()
    return node.state.replicas()[0]


@story()
async def test_each_change_of_leader_is_range_info_once_and_each_win_is_counted(group):
    await group.tick(3)
    group[1].leadership.leader.hand_over(2)
    group[1].replica.wake()
    await settle()
    assert leaders_told(group[1]) == [(0, 0), (0, 1), (1, 1), (0, 2), (2, 2)]
    assert [node.metrics.elections_won for node in group.values()] == [1, 1, 0]
    assert [node.leadership is not None for node in group.values()] == [False, True, False]
    assert not group[2].leadership.pinned
    applied = EntryId(term=1, position=1)
    assert group[1].info[-1] == RangeInfo(range=group.range, applied=applied, leader=2, term=2)


@story(voters=1, is_led=False)
async def test_a_lone_voter_that_stands_leads_at_once_and_no_more_once_retired(group):
    replica = group[1].replica
    replica.campaign_now()
    assert replica.leadership is not None
    await settle()
    replica.retire()
    assert replica.is_retired and replica.leadership is None


@story(is_led=False)
async def test_an_eager_replica_stands_at_every_tick_for_one_election_timeout(group):
    group.is_cut_off = {1}
    group[1].replica.campaign_now()
    for _ in range(SETTINGS.election_ticks + 5):
        await settle()
        group[1].replica.tick()
    assert group.senders_of(RequestPreVote) == [1, 1] * SETTINGS.election_ticks


@story(is_led=False)
async def test_an_eager_replica_waits_for_slow_votes(group):
    group.loses = lambda sent: isinstance(sent.message, Vote)
    group[1].replica.campaign_now()
    await settle()
    await group.tick(3)
    assert group.senders_of(RequestPreVote) == [1, 1]


@story()
async def test_an_eager_replica_that_hears_of_a_leader_stands_no_more(group):
    group[2].replica.campaign_now()
    group[1].leadership.leader.heartbeat_now()
    group[1].replica.wake()
    await settle()
    group.sent.clear()
    await group.tick(3)
    assert group.senders_of(RequestPreVote) == []


@story()
async def test_an_idle_range_falls_silent_and_a_wake_brings_heartbeats_back(group):
    assert not any(node.replica.is_asleep for node in group.values())
    await group.fall_asleep()
    group.sent.clear()
    await group.tick(40)
    assert all(node.replica.is_asleep for node in group.values()) and not group.sent
    group[1].replica.wake()
    await group.tick(2)
    assert group.senders_of(Heartbeat) == [1, 1]


@story()
async def test_a_leader_does_not_rest_while_a_read_waits(group):
    read = asyncio.ensure_future(group[1].leadership.confirm_read(also_applied=99))
    await group.tick(30)
    assert not group[1].replica.raft.is_quiescent and not read.done()


@story()
async def test_a_replica_with_something_to_propose_or_apply_is_not_asleep(group):
    group[2].replica.paused = True
    await group[1].submit(put(b"u"))
    await group.fall_asleep()
    assert group[2].replica.raft.is_quiescent and not group[2].replica.is_asleep
    group[1].submit(Forget())
    await asyncio.sleep(0)
    assert group[1].replica.raft.is_quiescent and not group[1].replica.is_asleep


@story()
async def test_followers_that_rest_elect_another_leader_once_theirs_is_down(group):
    await group.fall_asleep()
    group.is_down = group.is_cut_off = {1}
    assert [node.replica.is_asleep for node in group.values()] == [True, False, False]
    await group.tick(3 * SETTINGS.election_ticks)
    assert group[2].leadership or group[3].leadership


@story()
async def test_a_suspected_leader_is_at_once_no_longer_named(group):
    group[2].replica.suspect(1)
    assert leaders_told(group[2])[-1] == (0, 1)


@story(voters=1)
async def test_applying_a_version_from_a_faster_node_lifts_the_clock(group):
    leader = group[1]
    vote = await leader.submit(prepare("t", put(b"u")))
    await leader.submit(resolve("t", version := vote.prepared_at + SECOND))
    assert leader.clock.now() == version


@pytest.mark.parametrize("reason", ["installing", "paused", "is_retired"])
@story()
async def test_nothing_is_applied_while_a_replica_is_held_up(group, reason):
    follower = group[2].replica
    await group[1].submit(put(b"u"))
    group[1].leadership.leader.heartbeat_now()
    group[1].replica.wake()
    await settle()
    setattr(follower, reason, True)
    follower.apply()
    assert follower.applied.position == 0
    setattr(follower, reason, False)
    follower.apply()
    assert follower.applied == group[1].replica.applied


@pytest.mark.parametrize(("reason", "taken"), [("installing", 2), ("paused", 2), (None, 4)])
@story()
async def test_a_follower_that_is_held_up_takes_only_so_many_entries_but_still_answers(
    group, reason, taken, monkeypatch
):
    async def write():
        await group[1].submit(put(b"u"))
        group[1].replica.tick()
        await settle()

    follower, start = group[3], group[3].last_index
    if reason:
        setattr(follower.replica, reason, True)
    await write()
    bound = follower.replica.raft.log.tail_bytes
    monkeypatch.setattr("kvstore.server.ranges.replica._MAX_UNAPPLIED_BYTES", bound)
    for _ in range(3):
        await write()
    assert follower.last_index == start + taken
    group.sent.clear()
    await group.tick(2)
    assert 3 in group.senders_of(HeartbeatReply)


@story()
async def test_a_leader_that_cannot_commit_makes_only_so_many_entries(group, monkeypatch):
    leader, start = group[1], group[1].last_index
    group.lose_appends()
    first = leader.submit(put(b"u"))
    await settle()
    bound = leader.replica.raft.log.tail_bytes
    monkeypatch.setattr("kvstore.server.ranges.replica._MAX_UNAPPLIED_BYTES", bound)
    second = leader.submit(put(b"u"))
    assert await is_waiting(first, second) and leader.last_index == start + 1
    await group.heal()
    await soon(second)


@story(voters=1)
async def test_a_long_log_is_applied_over_several_cycles_with_no_tick_between(group, monkeypatch):
    node = group[1]
    for _ in range(5):
        await node.submit(put(b"u"))
    monkeypatch.setattr("kvstore.server.ranges.replica._APPLY_BYTES_PER_CYCLE", 1)
    await node.start()
    node.replica.campaign_now()
    await settle()
    assert node.replica.applied.position == node.last_index == 7


@story()
async def test_a_replica_goes_on_from_a_snapshot(group):
    leader, follower = group[1], group[3]
    group.is_cut_off = {3}
    leader.stop_clock()
    await leader.submit(prepare("t", put(b"u")))
    await leader.reshape(boundary=RangeDescriptor.KEPT)
    state = saved_state(leader)
    follower.replica.installing = True
    follower.replica.restore(state)
    await settle()
    assert follower.replica.machine.save() == state.machine
    assert follower.clock.now() == state.machine.clock
    assert (follower.info[-1].range, follower.info[-1].applied) == (state.range, state.applied)
    assert follower.log.load(0, follower.replica.raft.log.members)[0].base == leader.replica.applied

    await group.heal()
    await leader.submit(resolve("t"))
    await group.tick(4)
    assert follower.replica.machine.save() == leader.replica.machine.save()


@story(voters=1, log_retention=0)
async def test_a_state_that_is_older_than_the_start_of_its_log_is_refused(group):
    node = group[1]
    await node.submit(put(b"u"))
    await node.checkpoints.attempt()
    await settle()
    await node.start()
    state = saved_state(node)
    state.applied.position -= 1
    node.state.put_replica(state)
    await node.state.checkpoint()
    with pytest.raises(Corrupt, match="state of range 0 is older than the start of its log"):
        await node.start()


@story()
async def test_all_replicas_split_at_once_and_the_leader_stands_for_the_new_range(group):
    await group[1].submit(put(b"u"))
    await soon(group[1].split(b"um"))
    await settle()
    for node in group.values():
        spans = [Span(b"", b"um"), Span(b"um", b"\xff")]
        assert [replica.span for replica in node.replicas.values()] == spans
        assert [replica.machine.span for replica in node.replicas.values()] == spans
        assert node.replica.descriptor in [info.range for info in node.info]
        assert node.replicas[1].raft.leader_id == 1
        assert node.peers.missing == []


@pytest.mark.parametrize("lead", [0, SECOND])
@story(voters=1)
async def test_after_a_merge_a_leader_counts_as_new_by_its_own_clock_and_the_other_ranges(
    group, lead
):
    node = group[1]
    await node.split(b"um")
    node.replicas.remove(1, b"um", 1)
    right = RangeDescriptor(id=2, span=Span(b"um", b"\xff").message(), replicas=[1])
    began = node.clock.now()
    machine = MachineState(span=right.span, clock=began + lead, frozen=True)
    node.replicas.open(ReplicaState(range=right, machine=machine))
    node.disk.sync_seconds = 0.1
    await node.reshape(Reshape(absorbed=right), span=group.range.span)
    assert node.leadership.since >= began + max(lead, SECOND // 10)
