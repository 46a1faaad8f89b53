"""What a leader sends to one follower, given what that follower has answered."""

import pytest

from raft import EntryId
from raft.messages import Accepted, HeartbeatReply, Rejected
from tests.raft.group import Group


def leading_one(proposals=0, **settings):
    """Member 2 holds entry 1, and nothing after it has been sent. Each entry has two bytes."""
    group = Group(2, **settings)
    leader = group.elect(1)
    for _ in range(proposals):
        leader.propose(b"..")
    return group, leader


def appends(said, to=2):
    """As `previous=1@1 entries=[1@2]`."""
    return [" ".join(line.split()[3:5]) for line in said if line.startswith(f"1>{to} Append")]


def rejected(index, holds):
    return Rejected(2, 1, index, EntryId(1, holds))


def test_proposals_share_an_append_until_it_is_full():
    group, _ = leading_one(proposals=3, max_append_bytes=4)
    assert appends(group.tell(1)) == [
        "previous=1@1 entries=[1@2,1@3]",
        "previous=1@3 entries=[1@4]",
    ]


@pytest.mark.parametrize("window", [{"max_inflight_bytes": 4}, {"max_inflight_appends": 2}])
def test_each_acceptance_makes_room_for_as_much_as_it_covers(window):
    group, _ = leading_one(proposals=9, max_append_bytes=1, **window)
    assert len(group.tell(1)) == 2
    assert group.tell(1, Accepted(2, 1, 1)) == []
    assert appends(group.tell(1, Accepted(2, 1, 2))) == ["previous=1@3 entries=[1@4]"]
    assert len(group.tell(1, Accepted(2, 1, 4))) == 2


@pytest.mark.parametrize("window", [{"max_inflight_bytes": 4}, {"max_inflight_appends": 2}])
def test_after_a_lost_append_the_leader_probes_and_then_has_its_whole_window_again(window):
    group, _ = leading_one(proposals=9, max_append_bytes=1, **window)
    group.tell(1)
    assert appends(group.tell(1, rejected(2, holds=1))) == ["previous=1@1 entries=[]"]
    assert appends(group.tell(1, Accepted(2, 1, 1))) == [
        "previous=1@1 entries=[1@2]",
        "previous=1@2 entries=[1@3]",
    ]


def test_a_run_of_rejections_for_one_lost_append_leads_to_one_probe():
    group, _ = leading_one(proposals=4, max_append_bytes=1)
    group.tell(1)
    said = group.tell(1, *(rejected(index, holds=1) for index in (2, 3, 4)))
    assert appends(said) == ["previous=1@1 entries=[]"]


def test_a_probe_that_is_rejected_is_followed_at_once_by_an_earlier_one():
    group, _ = leading_one(proposals=4)
    group.tell(1)
    assert appends(group.tell(1, rejected(5, holds=4))) == ["previous=1@4 entries=[]"]
    assert appends(group.tell(1, rejected(4, holds=2))) == ["previous=1@2 entries=[]"]


def test_only_the_answer_to_a_probe_ends_the_probing():
    group, _ = leading_one(proposals=4)
    group.tell(1)
    group.tell(1, rejected(5, holds=3))
    assert group.tell(1, Accepted(2, 1, 2)) == []
    assert appends(group.tell(1, Accepted(2, 1, 4))) == ["previous=1@4 entries=[1@5]"]


def test_late_answers_take_back_nothing_that_the_follower_has_accepted():
    group, leader = leading_one(proposals=4)
    group.tell(1)
    assert group.tell(1, Accepted(2, 1, 3), Accepted(2, 1, 2), rejected(3, holds=1)) == []
    assert leader.followers[2].match == 3
    assert appends(group.tell(1, rejected(4, holds=1))) == ["previous=1@3 entries=[]"]


def test_a_follower_that_has_everything_gets_only_heartbeats():
    group, _ = leading_one(heartbeat_ticks=3)
    assert [group.tell(1, ticks=1) for _ in range(6)] == [
        *([], [], ["1>2 Heartbeat t1 commit=1 round=1"]),
        *([], [], ["1>2 Heartbeat t1 commit=1 round=2"]),
    ]


def test_a_heartbeat_commits_nothing_that_the_follower_has_not_accepted():
    group = Group()
    group.elect(1).propose(b"x")
    group.settle()
    assert [line for line in group.tell(1, ticks=2) if "Heartbeat" in line] == [
        "1>2 Heartbeat t1 commit=2 round=1",
        "1>3 Heartbeat t1 commit=1 round=1",
    ]


def test_a_beat_tells_even_the_slow_follower_everything_at_once():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    group.settle()
    assert group[2].commands == group[3].commands == []
    leader.heartbeat_now()
    group.settle()
    assert group[2].commands == group[3].commands == [b"x"]


def test_the_slow_follower_stays_the_slow_one_though_it_catches_up_on_the_tick():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    group.settle()
    group.tick(1)
    assert group[3].terms == [1, 1]
    leader.propose(b"y")
    assert [line[:3] for line in group.tell(1)] == ["1>2"]


def compacted_to(index):
    """Members 1 and 2 have applied four entries. Member 3 holds two, and has been sent no more."""
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    group.heartbeat(1)
    leader.propose(b"y")
    leader.propose(b"z")
    group.settle()
    group[1].raft.log.compact(index)
    return group, leader


def test_a_follower_that_holds_the_last_compacted_entry_needs_no_snapshot():
    group, _ = compacted_to(2)
    group.heartbeat(1)
    assert group[3].terms == [1, 1, 1, 1] and group.snapshots_wanted == []


def test_a_follower_that_lacks_it_is_sent_a_snapshot_and_no_entries_until_that_has_ended():
    group, leader = compacted_to(3)
    assert appends(group.tell(1, ticks=1) + group.tell(1, ticks=1), to=3) == []
    assert group.snapshots_wanted == [(1, 3)]
    late = Rejected(3, 1, 2, EntryId(1, 1)), Accepted(3, 1, 2)
    assert appends(group.tell(1, *late, ticks=2), to=3) == []
    assert group.snapshots_wanted == [(1, 3)]
    leader.snapshot_ended(3)
    assert appends(group.tell(1, ticks=2), to=3) == ["previous=1@4 entries=[]"]


def test_no_snapshot_is_made_for_a_silent_follower_until_it_answers():
    group, _ = compacted_to(2)
    group.tell(1, Rejected(3, 1, 4, EntryId(1, 2)))
    group.connect_only(1, 2)
    group.tick(14, only=[1])
    group[1].raft.log.compact(4)
    group.heartbeat(1)
    assert group.snapshots_wanted == []
    group.tell(1, HeartbeatReply(3, 1, 0), ticks=2)
    assert group.snapshots_wanted == [(1, 3)]


def test_the_end_of_a_snapshot_that_this_leader_did_not_ask_for_changes_nothing():
    group, leader = leading_one(proposals=1)
    leader.snapshot_ended(2)
    leader.snapshot_ended(9)
    assert appends(group.tell(1)) == ["previous=1@1 entries=[1@2]"]
