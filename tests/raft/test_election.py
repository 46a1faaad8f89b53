from raft import EntryId
from raft.messages import RequestVote, TimeoutNow
from tests.raft.group import Group


def test_an_election_is_a_pre_vote_then_a_vote_then_a_no_op():
    group = Group(2)
    group[1].raft.campaign()
    assert group.settle() == [
        "1>2 RequestPreVote t1 last=0@0",
        "2>1 PreVote t1 granted=True",
        "1>2 RequestVote t1 last=0@0 handover=False",
        "2>1 Vote t1 granted=True",
        "1>2 Append t1 previous=0@0 entries=[1@1] commit=0",
        "2>1 Accepted t1 index=1",
    ]
    assert group[1].raft.log.commit == 1


def test_silence_elects_exactly_one_leader():
    group = Group(5)
    group.tick(60)
    assert len(group.leaders()) == 1


def test_a_member_that_was_cut_off_does_not_depose_the_leader():
    group = Group()
    group.elect(1)
    group.connect_only(1, 2)
    group.tick(200)
    group.heal()
    group[3].raft.campaign()
    group.tick(50)
    assert group.leaders() == [1]
    assert [group[id].raft.term for id in (1, 2, 3)] == [1, 1, 1]


def test_a_leader_without_a_quorum_steps_down():
    group = Group()
    group.elect(1)
    group.connect_only(1)
    group.tick(13, only=[1])
    assert group[1].leads
    group.tick(1, only=[1])
    assert not group[1].leads


def test_a_vote_is_remembered_across_a_restart():
    group = Group()
    group[3].raft.step(RequestVote(1, 5, EntryId(0, 0), False))
    assert group.settle()[0] == "3>1 Vote t5 granted=True"
    group.restart(3)
    group[3].raft.step(RequestVote(2, 5, EntryId(0, 0), False))
    assert group.settle()[0] == "3>2 Vote t5 granted=False"


def test_a_vote_is_not_sent_before_it_is_synced():
    raft = Group()[3].raft
    raft.step(RequestVote(1, 5, EntryId(0, 0), False))
    work = raft.take_work()
    assert (work.hard_state.term, work.hard_state.vote) == (5, 1)
    assert (len(work.send_now), len(work.send_after_sync)) == (0, 1)


def test_a_stale_log_cannot_win_after_a_full_restart():
    group = Group()
    leader = group.elect(1)
    group.connect_only(1, 2)
    leader.propose(b"kept")
    group.settle()
    group.restart(1, 2, 3)
    group.heal()
    group[3].raft.campaign()
    group.settle()
    assert group.leaders() == []
    group.tick(60)
    assert group[3].commands == [b"kept"]


def test_a_hint_of_the_leaders_death_elects_another_within_a_few_ticks():
    group = Group()
    group.elect(1)
    group.connect_only(2, 3)
    group[2].raft.suspect(1)
    group[3].raft.suspect(1)
    group.tick(1)
    assert group[2].leads


def test_a_wrong_hint_deposes_nobody():
    group = Group()
    group.elect(1)
    group[2].raft.suspect(1)
    group.tick(30)
    assert (group.leaders(), group[1].raft.term) == ([1], 1)


def test_a_learner_gets_the_log_but_never_campaigns_or_counts():
    group = Group(3, learners=[3])
    leader = group.elect(1)
    group.connect_only(1, 3)
    leader.propose(b"x")
    group.tick(1, only=[1])
    assert group[3].terms == [1, 1]
    assert group[1].commands == []
    group[3].raft.step(TimeoutNow(1, 1))
    group.tick(100, only=[3])
    assert group[3].raft.term == 1
