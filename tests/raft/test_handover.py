from raft.messages import Accepted, TimeoutNow
from tests.raft.group import Group


def test_a_handover_first_brings_the_successor_up_to_date():
    group = Group()
    leader = group.elect(1)
    group.connect_only(1, 2)
    leader.propose(b"x")
    group.settle()
    group.heal()
    leader.hand_over(3)
    assert leader.handing_over
    group.heartbeat(1)
    assert group.leaders() == [3]
    assert group[3].commands == [b"x"]


def test_a_handover_to_a_dead_member_is_given_up():
    group = Group()
    leader = group.elect(1)
    group.connect_only(1, 2)
    leader.hand_over(3)
    group.tick(14, only=[1, 2])
    assert group[1].leads and not leader.handing_over


def test_a_successor_that_is_up_to_date_takes_over_at_once_and_without_a_pre_vote():
    group = Group(2)
    group.elect(1).hand_over(2)
    assert group.settle()[:3] == [
        "1>2 TimeoutNow t1",
        "2>1 RequestVote t2 last=1@1 handover=True",
        "1>2 Vote t2 granted=True",
    ]
    assert group.leaders() == [2]


def test_a_slow_successor_is_served_at_once_and_invited_when_it_has_the_last_entry():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    group.settle()
    leader.hand_over(3)
    assert group.tell(1) == ["1>3 Append t1 previous=1@1 entries=[1@2] commit=2"]
    assert group.tell(1, Accepted(3, 1, 2)) == ["1>3 TimeoutNow t1"]
    assert group.tell(1, Accepted(2, 1, 2)) == []


def test_a_lost_invitation_is_repeated_with_each_heartbeat_for_one_election_timeout():
    group = Group(election_ticks=5)
    leader = group.elect(1)
    leader.hand_over(3)
    group.tell(1)
    said = [group.tell(1, Accepted(2, 1, 1), ticks=1) for _ in range(4)]
    assert ["1>3 TimeoutNow t1" in lines for lines in said] == [False, True, False, True]
    assert leader.handing_over and not leader.can_change_members
    group.tell(1, ticks=1)
    assert not leader.handing_over and leader.can_change_members


def test_a_second_successor_is_not_invited_while_the_first_may_be_campaigning():
    group = Group()
    leader = group.elect(1)
    leader.hand_over(3)
    leader.hand_over(2)
    assert group.tell(1) == ["1>3 TimeoutNow t1"]


def test_a_sole_voter_that_is_invited_needs_no_other_vote():
    group = Group(2, learners=[2])
    group.tell(1, TimeoutNow(2, 0))
    assert group[1].leads
