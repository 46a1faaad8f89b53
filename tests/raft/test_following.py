"""One follower: what it takes from a leader, what it writes, and what it says before the sync."""

import pytest

from raft import Entry, EntryId, HardState
from raft.messages import Append, Heartbeat, PreVote, RequestVote
from tests.raft.group import ORIGIN, Group, describe, members


def holding(*terms, commit=0):
    """Member 2, which follows member 1 in term 5."""
    group = Group(logs={1: [], 2: terms})
    group.tell(2, Heartbeat(1, 5, commit, 1))
    return group


def append(after, *terms, commit=0):
    previous = EntryId(*after)
    entries = [Entry(index, term, b"new") for index, term in enumerate(terms, after[1] + 1)]
    return Append(1, 5, previous, tuple(entries), commit)


def test_an_append_commits_no_further_than_it_shows_the_logs_to_match():
    group = holding(1, 1, 2, 2)
    assert group.tell(2, append((1, 1), 1, commit=4)) == ["2>1 Accepted t5 index=2"]
    assert group[2].raft.log.commit == 2
    assert group.tell(2, append((1, 2), 5, 5, commit=3)) == ["2>1 Accepted t5 index=4"]
    assert (group[2].terms, group[2].raft.log.commit) == ([1, 1, 5, 5], 3)


@pytest.mark.parametrize(
    ("previous", "hint"), [((5, 9), "3@4"), ((5, 4), "3@4"), ((2, 4), "1@2"), ((4, 3), "3@3")]
)
def test_an_append_that_does_not_fit_is_rejected_with_the_last_entry_that_may(previous, hint):
    group = holding(1, 1, 3, 3)
    assert group.tell(2, append(previous, 5, commit=4)) == [
        f"2>1 Rejected t5 index={previous[1]} hint={hint}"
    ]
    assert (group[2].terms, group[2].raft.log.commit) == ([1, 1, 3, 3], 0)
    assert group[2].raft.leader_id == 1


def test_an_append_that_begins_in_the_compacted_part_is_taken_from_the_commit_on():
    group = holding(1, 1, 1, commit=3)
    group[2].raft.log.compact(3)
    assert group.tell(2, append((0, 0), 1)) == ["2>1 Accepted t5 index=3"]
    assert group.tell(2, append((1, 1), 1, 1, 5, 5)) == ["2>1 Accepted t5 index=5"]
    assert group[2].terms == [5, 5]


def test_an_append_names_the_leader_as_a_heartbeat_does():
    group = Group()
    group.tell(2, append((0, 0)))
    assert group[2].raft.leader_id == 1


def test_a_heartbeat_or_a_commit_alone_costs_no_write():
    raft = holding(1, 1)[2].raft
    raft.step(Heartbeat(1, 5, 2, 2))
    assert raft.take_work().hard_state is None
    assert raft.log.commit == 2


def test_a_restart_costs_no_write():
    group = holding(1, 1)
    group.restart(2)
    assert group[2].raft.take_work().hard_state is None


def test_a_compaction_is_written_once():
    raft = holding(1, 1, commit=2)[2].raft
    raft.log.compact(1)
    assert raft.take_work().hard_state == HardState(5, None, 2, EntryId(1, 1), EntryId(1, 2))
    assert raft.take_work().hard_state is None


def before_and_after_the_sync(raft, *messages):
    for message in messages:
        raft.step(message)
    work = raft.take_work()
    return [
        [describe(*sent).split()[1] for sent in part]
        for part in (work.send_now, work.send_after_sync)
    ]


def test_only_an_acceptance_waits_for_the_entries_to_be_synced():
    raft = holding(1, commit=1)[2].raft
    raft.log.compact(1)
    said = before_and_after_the_sync(raft, append((1, 1), 5), Heartbeat(1, 5, 0, 2))
    assert said == [["HeartbeatReply"], ["Accepted"]]


def test_nothing_is_said_before_a_new_term_or_vote_is_synced():
    raft = Group()[2].raft
    assert before_and_after_the_sync(raft, Heartbeat(1, 5, 0, 1)) == [[], ["HeartbeatReply"]]
    assert before_and_after_the_sync(raft, RequestVote(3, 5, ORIGIN, True)) == [[], ["Vote"]]


def test_a_snapshot_brings_its_term_and_its_members():
    group = holding(1, 1)
    group[2].raft.restore(EntryId(7, 9), members([2, 3]))
    group.work(2)
    assert group[2].hard == HardState(7, None, 9, EntryId(7, 9), EntryId(7, 9))
    assert group[2].raft.log.members == members([2, 3])


def test_a_follower_keeps_its_leader_over_a_snapshot():
    raft = holding(1, 1)[2].raft
    raft.restore(EntryId(5, 9), members([1, 2]))
    assert raft.leader_id == 1


def test_a_member_that_installs_a_snapshot_gives_up_campaigning():
    group = holding(1, 1)
    group[2].raft.campaign()
    group.tell(2)
    group[2].raft.restore(EntryId(5, 9), members([1, 2]))
    assert group.tell(2, PreVote(1, 6, True)) == []
