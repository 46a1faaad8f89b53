from random import Random

import pytest

from raft import Entry, EntryId
from raft.messages import Append, HeartbeatReply
from tests.raft.group import Group

FIGURE_7 = {
    1: [1, 1, 1, 4, 4, 5, 5, 6, 6, 6],
    2: [1, 1, 1, 4, 4, 5, 5, 6, 6],
    3: [1, 1, 1, 4],
    4: [1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 6],
    5: [1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 7, 7],
    6: [1, 1, 1, 4, 4, 4, 4],
    7: [1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3],
}


def figure_7():
    group = Group(logs=FIGURE_7)
    group[1].raft.step(HeartbeatReply(5, 7, 0))
    group.elect(1)
    return group


def test_figure_7_every_log_becomes_the_leaders():
    group = figure_7()
    for member in group.members.values():
        assert member.terms == [*FIGURE_7[1], 8]


def test_figure_7_backing_up_skips_whole_terms():
    lines = [line for line in figure_7().transcript if line[:3] in ("1>7", "7>1")]
    assert lines[4:] == [
        "1>7 Append t8 previous=6@10 entries=[8@11] commit=0",
        "7>1 Rejected t8 index=10 hint=3@10",
        "1>7 Append t8 previous=1@3 entries=[] commit=0",
        "7>1 Accepted t8 index=3",
        "1>7 Append t8 previous=1@3 entries=[4@4,4@5,5@6,5@7,6@8,6@9,6@10] commit=0",
        "1>7 Append t8 previous=6@10 entries=[8@11] commit=0",
        "7>1 Accepted t8 index=10",
        "7>1 Accepted t8 index=11",
    ]


def figure_8c():
    """Member 1 leads term 4 and has copied its entry of term 2 to a majority."""
    logs = {1: [1, 2], 2: [1, 2], 3: [1], 4: [1], 5: [1, 3]}
    group = Group(logs=logs, max_append_bytes=1, max_inflight_appends=1)
    group[1].raft.step(HeartbeatReply(5, 3, 0))
    group.connect_only(1, 2, 3)
    group[1].raft.campaign()
    group.settle(until=lambda: group[1].leads and group[1].raft.role.followers[3].match == 2)
    assert [group[id].terms[:2] for id in (1, 2, 3)] == [[1, 2]] * 3
    return group


def test_figure_8_an_old_terms_entry_is_not_committed_by_counting():
    group = figure_8c()
    assert group[1].raft.log.commit == 0

    group.network.clear()
    group.restart(2, 3, 4, 5)
    group.connect_only(3, 4, 5)
    group.tick(100, only=[5])
    assert group[3].terms[:2] == [1, 3]  # and indeed it could still be overwritten


def test_figure_8_an_entry_of_the_current_term_commits_those_before_it():
    group = figure_8c()
    group.settle()
    assert group[1].raft.log.commit == 3

    group.restart(2, 3, 4, 5)
    group.connect_only(2, 3, 4, 5)
    group.tick(100, only=[5])
    assert not group[5].leads


def test_appends_are_pipelined_up_to_a_window():
    group = Group(2, max_inflight_appends=3)
    leader = group.elect(1)
    for n in range(10):
        leader.propose(b"%d" % n)
        group.work(1)
    assert len(group.network) == 3
    group.settle()
    assert len(group[1].commands) == 10


def test_a_leader_sends_while_it_syncs_but_does_not_count_itself_until_then():
    group = Group(2)
    group.elect(1).propose(b"x")
    raft = group[1].raft
    work = raft.take_work()
    group[2].raft.step(work.send_now[0][1])
    group.work(2)
    raft.step(group.network.pop()[1])
    assert raft.log.commit == 1
    group[1].write(work)
    assert raft.log.commit == 2


def test_a_lone_member_commits_nothing_before_it_is_synced():
    group = Group(1)
    group.elect(1).propose(b"x")
    work = group[1].raft.take_work()
    assert group[1].raft.take_committed(100) == []
    group[1].write(work)
    assert [entry.data for entry in group[1].raft.take_committed(100)] == [b"x"]


def test_a_lost_last_append_is_sent_again():
    group = Group(2)
    group.elect(1).propose(b"x")
    group.work(1)
    group.network.clear()
    group.heartbeat(1)
    assert group[1].commands == [b"x"]


def test_a_late_append_does_not_shorten_the_log():
    group = Group(logs={1: [1, 1, 1], 2: [1, 1, 1]})
    group[2].raft.step(Append(1, 1, EntryId(0, 0), (Entry(1, 1, b"old"),), 0))
    group.work(2)
    assert group[2].terms == [1, 1, 1]


def test_an_entry_replaced_during_its_sync_does_not_count_as_synced():
    member = Group()[3]
    member.raft.step(Append(1, 1, EntryId(0, 0), (Entry(1, 1, b"a"),), 0))
    work = member.raft.take_work()
    member.raft.step(Append(2, 2, EntryId(0, 0), (Entry(1, 2, b"b"),), 1))
    member.write(work)
    assert member.raft.take_committed(100) == []


def test_a_member_behind_the_compacted_log_gets_one_snapshot_and_drops_its_conflicts():
    group = Group(logs={1: [1, 3, 3], 2: [1, 3, 3], 3: [1, 2, 2, 2, 2, 2]})
    group.connect_only(1, 2)
    leader = group.elect(1)
    group[1].raft.log.compact(4)
    group.heal()
    group.tick(6, only=[1])
    assert group.snapshots_wanted == [(1, 3)]

    group[3].raft.restore(EntryId(4, 4), group[3].members)
    leader.snapshot_ended(3)
    leader.propose(b"x")
    group.tick(6, only=[1])
    assert group[3].terms == [4]
    assert group[3].commands == [b"x"]
    assert group.snapshots_wanted == [(1, 3)]


def test_a_failed_snapshot_is_asked_for_again():
    group = Group()
    group.connect_only(1, 2)
    leader = group.elect(1)
    group[1].raft.log.compact(1)
    group.heal()
    group.heartbeat(1)
    leader.snapshot_ended(3)
    group.heartbeat(1)
    assert group.snapshots_wanted == [(1, 3), (1, 3)]


@pytest.mark.parametrize("seed", range(30))
def test_no_schedule_makes_two_members_apply_different_entries(seed):
    random = Random(seed)
    group = Group(random.choice([3, 5]), election_ticks=4, heartbeat_ticks=1)
    chosen = {}
    for step in range(4000):
        member = group[random.choice(list(group.members))]
        dice = random.random()
        if dice < 0.7 and group.network:
            to, message = picked = random.choice(group.network)
            if random.random() < 0.95:
                group.network.remove(picked)
            if random.random() < 0.9:
                group[to].raft.step(message)
            member = group[to]
        elif dice < 0.9:
            member.raft.tick()
        elif dice < 0.905:
            member.restart()
        elif member.leads:
            member.raft.role.propose(b"%d" % step)
        if random.random() < 0.8:
            group.work(member.id)
        for entry in member.applied:
            assert chosen.setdefault(entry.index, entry) == entry
    group.tick(60)
    for member in group.members.values():
        assert member.applied[: len(chosen)] == list(chosen.values())
        assert member.applied


def test_between_ticks_only_the_fastest_quorum_is_served():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"x")
    assert [line[:10] for line in group.settle()] == ["1>2 Append", "2>1 Accept"]

    group.connect_only(1, 3)
    leader.propose(b"y")
    group.tick(1, only=[1])
    leader.propose(b"z")
    group.settle()
    assert group[1].commands == [b"x", b"y", b"z"]


def test_a_slow_follower_catches_up_at_its_own_pace_and_not_at_one_window_a_tick():
    group = Group(max_append_bytes=1, max_inflight_appends=1)
    leader = group.elect(1)
    for n in range(20):
        leader.propose(b"%d" % n)
        group.settle()
    group.tick(1, only=[1])
    assert group[3].terms == group[1].terms
