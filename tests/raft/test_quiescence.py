import pytest

from raft import EntryId
from raft.messages import Accepted, Heartbeat, HeartbeatReply, Quiesce, RequestPreVote
from tests.raft.group import Group, members


def quiesced(group, reachable=(2, 3)):
    leader = group.elect(1)
    group.tick(10)
    leader.quiesce_if_idle(reachable.__contains__)
    group.settle()
    return leader


def test_an_idle_group_falls_silent_until_there_is_work():
    group = Group()
    leader = quiesced(group)
    assert group.transcript[-2:] == ["1>2 Quiesce t1 commit=1", "1>3 Quiesce t1 commit=1"]
    said = len(group.transcript)
    group.tick(100)
    assert len(group.transcript) == said

    leader.propose(b"work")
    group.tick(2)
    assert group[3].commands == [b"work"] and not group[3].raft.is_quiescent


def test_a_leader_stays_awake_for_a_reachable_follower_that_is_behind():
    group = Group()
    group.connect_only(1, 2)
    leader = quiesced(group)
    assert not leader.is_quiescent
    leader.quiesce_if_idle(lambda member: member == 2)
    assert leader.is_quiescent


def test_a_leader_does_not_quiesce_on_an_unconfirmed_read():
    group = Group()
    leader = group.elect(1)
    group.connect_only(1)
    leader.begin_read()
    group.tick(10)
    leader.quiesce_if_idle(lambda member: True)
    assert not leader.is_quiescent


def test_a_follower_that_missed_the_order_wakes_the_leader_and_does_not_depose_it():
    group = Group()
    quiesced(group, reachable=[2])
    group.tick(60)
    assert group.leaders() == [1] and group[3].raft.leader_id == 1 and group[3].raft.term == 1


def test_one_woken_follower_is_enough_to_replace_a_dead_leader():
    group = Group()
    quiesced(group)
    group.connect_only(2, 3)
    group[2].raft.wake()
    group.tick(90)
    assert group[2].leads or group[3].leads


def quiesces(leader, reachable=(2, 3)):
    leader.quiesce_if_idle(reachable.__contains__)
    return leader.is_quiescent


def test_a_leader_quiesces_after_its_idle_ticks_and_says_only_that_and_only_once():
    group = Group(idle_ticks=6)
    leader = group.elect(1)
    group.tick(5)
    assert not quiesces(leader)
    group[1].raft.tick()  # a heartbeat is due
    assert quiesces(leader) and quiesces(leader)
    assert group.tell(1) == ["1>2 Quiesce t1 commit=1", "1>3 Quiesce t1 commit=1"]


@pytest.mark.parametrize(
    "work",
    [
        lambda raft: raft.wake(),
        lambda raft: raft.role.propose(b"x"),
        lambda raft: raft.role.begin_read(),
        lambda raft: raft.role.change_members(members([1, 2], learners=[3]), b"demote"),
        lambda raft: raft.step(RequestPreVote(2, 2, EntryId(1, 1))),
    ],
    ids=["the host", "a proposal", "a read", "a change of members", "a pre-vote"],
)
def test_a_leader_that_is_woken_counts_its_idle_ticks_afresh(work):
    group = Group()
    leader = quiesced(group)
    work(group[1].raft)
    group.tick(9)
    assert not quiesces(leader)
    group.tick(1)
    assert quiesces(leader)


def test_a_handover_wakes_the_leader_and_keeps_it_awake():
    group = Group()
    leader = quiesced(group)
    leader.hand_over(3)
    for _ in range(13):
        group.tell(1, HeartbeatReply(2, 1, 0), HeartbeatReply(3, 1, 0), ticks=1)
        assert not quiesces(leader)


def test_a_leader_stays_awake_until_its_read_is_confirmed():
    group = Group()
    leader = group.elect(1)
    round, _ = leader.begin_read()
    group.tell(1, ticks=10)
    group.tell(1, Accepted(2, 1, 1), Accepted(3, 1, 1))
    assert not quiesces(leader)
    group.tell(1, HeartbeatReply(2, 1, round))
    assert quiesces(leader)


@pytest.mark.parametrize(("silent_ticks", "allowed"), [(4, True), (5, False)])
def test_a_follower_that_has_missed_two_heartbeats_keeps_the_leader_awake(silent_ticks, allowed):
    group = Group()
    leader = group.elect(1)
    group.tick(10)
    group.connect_only(1, 2)
    group.tick(silent_ticks)
    assert quiesces(leader) == allowed


def test_a_follower_that_answers_but_lacks_an_entry_keeps_the_leader_awake():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    group.tell(1, ticks=10)
    group.tell(1, Accepted(2, 1, 2), Accepted(3, 1, 1))
    assert not quiesces(leader)
    assert quiesces(leader, reachable=[2])
    assert group.tell(1) == ["1>2 Quiesce t1 commit=2"]


def test_a_leader_does_not_quiesce_without_a_quorum():
    group = Group()
    assert not quiesced(group, reachable=[]).is_quiescent


def test_a_leader_does_not_quiesce_while_a_commit_waits_for_its_own_disk():
    group = Group(2)
    leader, raft = group.elect(1), group[1].raft
    leader.propose(b"x")
    work = raft.take_work()
    for _ in range(10):
        raft.tick()
    raft.step(Accepted(2, 1, 2))
    assert not quiesces(leader)
    group[1].write(work)
    assert quiesces(leader)


def test_a_follower_learns_the_last_commit_as_it_quiesces_and_a_heartbeat_wakes_it():
    group = Group(logs={1: [1, 1], 2: [1, 1]})
    raft = group[2].raft
    assert group.tell(2, Quiesce(1, 1, 2), ticks=100) == []
    assert (raft.is_quiescent, raft.leader_id, raft.log.commit) == (True, 1, 2)
    group.tell(2, Heartbeat(1, 1, 2, 1))
    assert not raft.is_quiescent


def test_a_late_order_to_quiesce_is_not_obeyed_by_a_follower_that_has_newer_entries():
    group = Group(logs={1: [1, 1], 2: [1, 1]})
    group.tell(2, Quiesce(1, 1, 1))
    assert not group[2].raft.is_quiescent


def test_a_hint_of_the_leaders_death_wakes_a_quiescent_follower():
    group = Group()
    quiesced(group)
    group[2].raft.suspect(1)
    assert "2>3 RequestPreVote t2 last=1@1" in group.tell(2, ticks=1)


def test_a_member_that_is_campaigning_does_not_quiesce():
    raft = Group()[1].raft
    raft.campaign()
    raft.wake()
    assert not raft.is_quiescent
