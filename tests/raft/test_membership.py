from raft import Membership
from tests.raft.group import Group


def members(voters, learners=()):
    return Membership(frozenset(voters), frozenset(learners))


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


def test_a_member_stands_with_the_members_in_its_log_though_it_has_not_applied_them():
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
