"""One member: whom it votes for, which votes it counts, and when it campaigns."""

import pytest

from raft import EntryId
from raft.messages import (
    Append,
    Heartbeat,
    HeartbeatReply,
    PreVote,
    Quiesce,
    RequestPreVote,
    RequestVote,
    Vote,
)
from tests.raft.group import Group

LAST = EntryId(2, 2)


def in_term_2(size=3, **settings):
    return Group(logs={id: [1, 2] for id in range(1, size + 1)}, **settings)


def standing(size=3):
    """Member 1 has asked for votes in term 3."""
    group = in_term_2(size)
    group[1].raft.campaign()
    group.tell(1, *(PreVote(id, 3, True) for id in range(2, size + 1)))
    return group


def ticks_until_it_campaigns(group, id):
    return next(n for n in range(1, 100) if group.tell(id, ticks=1))


@pytest.mark.parametrize(
    ("last", "granted"),
    [((2, 2), True), ((2, 3), True), ((3, 1), True), ((2, 1), False), ((1, 9), False)],
)
def test_only_a_log_that_is_at_least_as_up_to_date_gets_a_vote(last, granted):
    group = in_term_2()
    assert group.tell(1, RequestPreVote(2, 4, EntryId(*last))) == [
        f"1>2 PreVote t{4 if granted else 2} granted={granted}"
    ]
    assert group[1].raft.term == 2
    assert group.tell(1, RequestVote(2, 4, EntryId(*last), False)) == [
        f"1>2 Vote t4 granted={granted}"
    ]
    assert group[1].hard.vote == (2 if granted else None)


def test_a_pre_vote_for_a_term_that_has_begun_is_refused():
    assert in_term_2().tell(1, RequestPreVote(2, 2, LAST)) == ["1>2 PreVote t2 granted=False"]


def test_a_member_has_one_vote_in_each_term_and_repeats_it_when_asked():
    asking = [RequestVote(id, term, LAST, False) for id, term in [(2, 3), (3, 3), (2, 3), (3, 4)]]
    assert in_term_2().tell(1, *asking) == [
        "1>2 Vote t3 granted=True",
        "1>3 Vote t3 granted=False",
        "1>2 Vote t3 granted=True",
        "1>3 Vote t4 granted=True",
    ]


def test_a_candidate_has_given_its_vote_to_itself():
    group = standing()
    assert (group[1].hard.term, group[1].hard.vote) == (3, 1)
    assert group.tell(1, RequestVote(2, 3, LAST, False)) == ["1>2 Vote t3 granted=False"]


def test_a_follower_helps_nobody_to_replace_its_leader_for_one_election_timeout():
    group = in_term_2(learners=[1])  # so that it does not campaign itself
    asking = RequestPreVote(3, 3, LAST), RequestVote(3, 3, LAST, False)
    group.tell(1, Heartbeat(2, 2, 0, 1), ticks=9)
    group.tell(1, Heartbeat(2, 2, 0, 2), ticks=13)
    assert group.tell(1, *asking) == ["1>3 PreVote t2 granted=False"]
    group.tell(1, ticks=1)
    assert group.tell(1, *asking) == ["1>3 PreVote t3 granted=True", "1>3 Vote t3 granted=True"]


def test_a_leader_helps_nobody_to_replace_it():
    group = in_term_2()
    group.elect(1)
    asking = RequestPreVote(3, 4, EntryId(3, 3)), RequestVote(3, 4, EntryId(3, 3), False)
    assert group.tell(1, *asking) == ["1>3 PreVote t3 granted=False"]
    assert group[1].leads


def test_a_member_that_is_campaigning_still_supports_a_rival():
    group = standing()
    assert group.tell(1, RequestPreVote(2, 4, LAST)) == ["1>2 PreVote t4 granted=True"]


def test_only_pre_votes_that_are_granted_for_the_next_term_count_and_each_only_once():
    group = in_term_2(5)
    group[1].raft.campaign()
    assert len(group.tell(1)) == 4
    others = PreVote(3, 2, True), PreVote(3, 4, True), PreVote(3, 2, False), Vote(3, 2, True)
    assert group.tell(1, PreVote(2, 3, True), PreVote(2, 3, True), *others) == []
    assert group.tell(1, PreVote(3, 3, True)) == [
        f"1>{id} RequestVote t3 last=2@2 handover=False" for id in (2, 3, 4, 5)
    ]


def test_only_votes_that_are_granted_in_this_term_count_and_each_only_once():
    group = standing(5)
    others = Vote(3, 2, True), Vote(3, 3, False), PreVote(3, 3, True), PreVote(3, 4, True)
    assert group.tell(1, Vote(2, 3, True), Vote(2, 3, True), *others) == []
    assert group[1].raft.leader_id is None
    group.tell(1, Vote(3, 3, True))
    assert group[1].raft.leader_id == 1


def test_a_refused_pre_vote_teaches_the_later_term():
    group = in_term_2()
    group[1].raft.campaign()
    group.tell(1)
    assert group.tell(1, PreVote(2, 3, False)) == []
    assert (group[1].hard.term, group[1].hard.vote) == (3, None)


def test_a_candidate_follows_the_winner_of_its_term():
    group = standing()
    assert group.tell(1, Heartbeat(2, 3, 0, 1), Vote(3, 3, True)) == [
        "1>2 HeartbeatReply t3 round=1"
    ]
    assert group[1].raft.leader_id == 2


def test_a_deposed_leader_is_told_the_term_and_other_late_messages_are_not_answered():
    group = in_term_2()
    for message in Append(2, 1, LAST, (), 2), Heartbeat(2, 1, 2, 7), Quiesce(2, 1, 2):
        assert group.tell(1, message) == ["1>2 HeartbeatReply t2 round=0"]
    assert group.tell(1, HeartbeatReply(2, 1, 7), RequestVote(2, 1, LAST, True)) == []
    assert (group[1].raft.leader_id, group[1].raft.log.commit) == (None, 0)


def test_a_late_repeat_of_the_winners_request_does_not_make_a_follower_forget_it():
    group, request = in_term_2(), RequestVote(2, 3, LAST, True)
    group.tell(1, request, Heartbeat(2, 3, 0, 1), request)
    assert group[1].raft.leader_id == 2


def test_a_learner_asks_for_no_votes_however_long_the_silence():
    assert in_term_2(learners=[1]).tell(1, ticks=100) == []


def test_a_leader_does_not_campaign_against_itself():
    group = in_term_2()
    group.elect(1)
    group[1].raft.campaign()
    assert group.tell(1) == [] and group[1].leads


def test_a_member_campaigns_after_one_to_two_election_timeouts_and_again_if_nobody_answers():
    first, later = set(), set()
    group = in_term_2(election_ticks=3)
    for _ in range(20):
        group.tell(1, Heartbeat(2, 2, 0, 1))
        first.add(ticks_until_it_campaigns(group, 1))
        later.add(ticks_until_it_campaigns(group, 1))
    assert first == later == {3, 4, 5}


@pytest.mark.parametrize("message", [Heartbeat(2, 2, 0, 1), RequestVote(2, 3, LAST, False)])
def test_hearing_the_leader_or_giving_a_vote_starts_the_timeout_again(message):
    group = in_term_2()
    for _ in range(5):
        group.tell(1, message)
        assert group.tell(1, ticks=13) == []


def test_a_candidate_that_cannot_win_does_not_put_off_one_that_can():
    undisturbed, group = ticks_until_it_campaigns(in_term_2(), 1), in_term_2()
    group.tell(1, ticks=10)
    group.tell(1, RequestVote(2, 3, EntryId(1, 1), False))
    assert ticks_until_it_campaigns(group, 1) == undisturbed - 10


def test_a_deposed_leader_gives_its_successor_a_whole_timeout():
    group = in_term_2()
    group.elect(1)
    group.tell(1, HeartbeatReply(2, 4, 0))
    assert not group[1].leads and ticks_until_it_campaigns(group, 1) >= 14


def test_after_a_hint_of_the_leaders_death_the_others_campaign_in_order():
    group = Group(5)
    group.elect(2)
    waits = {}
    for id in 1, 3, 4, 5:
        group[id].raft.suspect(2)
        assert group[id].raft.leader_id is None
        waits[id] = ticks_until_it_campaigns(group, id)
    assert waits == {1: 1, 3: 3, 4: 5, 5: 7}


def test_a_hint_of_another_members_death_changes_nothing():
    group = Group()
    group.elect(1)
    for id in 1, 2:
        group[id].raft.suspect(3)
        assert group[id].raft.leader_id == 1
