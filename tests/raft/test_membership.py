from itertools import product

import pytest

from raft.messages import Accepted, HeartbeatReply
from tests.raft.group import Group, members


def test_the_members_are_the_voters_and_the_learners():
    assert [id for id in range(5) if id in members([1, 2], learners=[3])] == [1, 2, 3]


@pytest.mark.parametrize(("size", "majority"), [(1, 1), (2, 2), (3, 2), (4, 3), (5, 3)])
def test_a_quorum_is_more_than_half_of_the_voters(size, majority):
    group = members(range(size), learners=[9])
    for values in product([0, 1], repeat=size):
        ahead = [9, *(id for id in range(size) if values[id])]
        assert group.is_quorum(ahead) == (sum(values) >= majority)
        assert group.reached_by_quorum(values.__getitem__) == (sum(values) >= majority)


def test_a_learner_gets_the_log_and_counts_only_once_it_is_a_voter():
    group = Group(size=2, outsiders=[2])
    leader = group.elect(1)
    leader.propose(b"early")
    leader.change_members(members([1], learners=[2]), b"add")
    group.connect_only(1)
    group.settle()
    assert group[1].commands == [b"early", b"add"]

    leader.change_members(members([1, 2]), b"promote")
    group.settle()
    assert group[1].commands == [b"early", b"add"]
    group.heal()
    group.tick(4)
    assert group[1].commands == group[2].commands == [b"early", b"add", b"promote"]


def test_one_change_at_a_time_and_none_before_the_leader_has_committed():
    group = Group()
    group[1].raft.campaign()
    group.settle(until=lambda: group[1].leads)
    leader = group[1].raft.role
    assert not leader.can_change_members
    group.settle()
    leader.change_members(members([1, 2]), b"remove")
    assert not leader.can_change_members
    group.settle()
    assert leader.can_change_members and list(leader.followers) == [2]


def test_a_member_campaigns_with_the_members_in_its_log_though_it_has_not_applied_them():
    group = Group(size=4, learners=[4])
    group.elect(1).change_members(members([1, 2, 3, 4]), b"promote")
    group.settle()
    assert group[1].commands == [b"promote"] and group[2].commands == []
    group.restart(2, 3, 4)

    group.connect_only(2, 3)  # a majority of the old members
    group.tick(60, only=[2, 3])
    assert not group[2].leads and not group[3].leads
    group.connect_only(2, 3, 4)
    group.elect(2)


def test_a_change_that_is_overwritten_is_undone():
    group = Group()
    leader = group.elect(1)
    group.connect_only(2, 3)
    leader.change_members(members([1, 2]), b"remove")
    group.tick(60)
    assert group[1].raft.log.members == members([1, 2])
    group.heal()
    group.tick(4)
    assert group[1].raft.log.members == members([1, 2, 3])


def test_a_removed_member_disturbs_nobody():
    group = Group()
    group.elect(1).change_members(members([1, 2]), b"remove")
    group.tick(100)
    assert group.leaders() == [1] and group[1].raft.term == 1


def test_a_new_leader_changes_no_members_until_it_has_applied_its_first_entry():
    group = Group(1)
    raft = group[1].raft
    raft.campaign()
    group[1].write(raft.take_work())
    assert raft.log.commit == 1 and not raft.role.can_change_members
    raft.take_committed(100)
    assert raft.role.can_change_members


def test_a_newcomer_is_asked_where_it_campaigns_before_it_is_sent_entries():
    group = Group(outsiders=[3])
    leader = group.elect(1)
    leader.change_members(members([1, 2], learners=[3]), b"add")
    leader.propose(b"x")
    assert group.tell(1) == ["1>2 Append t1 previous=1@1 entries=[1@2,1@3] commit=1"]
    group.heartbeat(1)
    assert group[3].terms == [1, 1, 1]


def test_a_change_keeps_what_the_leader_knows_of_the_members_that_stay():
    group = Group(learners=[3])
    leader = group.elect(1)
    leader.change_members(members([1, 2, 3]), b"promote")
    assert [progress.match for progress in leader.followers.values()] == [1, 1]
    assert group.tell(1) == [
        "1>2 Append t1 previous=1@1 entries=[1@2] commit=1",
        "1>3 Append t1 previous=1@1 entries=[1@2] commit=1",
    ]


def test_the_leader_neither_counts_nor_asks_a_member_that_it_has_removed():
    group = Group()
    leader = group.elect(1)
    leader.change_members(members([1, 3]), b"remove")
    round, _ = leader.begin_read()
    assert [line[:3] for line in group.tell(1)] == ["1>3", "1>3"]
    assert group.tell(1, Accepted(2, 1, 2), HeartbeatReply(2, 1, round)) == []
    assert (leader.commit, leader.confirmed_round) == (1, 0)
