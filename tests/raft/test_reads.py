from raft.messages import Heartbeat, HeartbeatReply
from tests.raft.group import Group


def test_a_read_is_confirmed_only_by_a_round_begun_after_it():
    group = Group()
    leader = group.elect(1)
    leader.begin_read()
    group.work(1)
    for to, heartbeat in [group.network.popleft(), group.network.popleft()]:
        group[to].raft.step(heartbeat)
        group.work(to)
    round, _ = leader.begin_read()  # the replies are still on their way
    group.drop = lambda to, message: isinstance(message, Heartbeat)
    group.settle()
    assert leader.confirmed_round == round - 1
    group.heal()
    group.heartbeat(1)
    assert leader.confirmed_round >= round


def test_the_reply_to_an_earlier_terms_heartbeat_confirms_nothing():
    group = Group(logs={1: [1], 2: [1]})
    leader = group.elect(1)
    group[2].raft.step(Heartbeat(1, 1, 0, 99))
    group.settle()
    assert leader.confirmed_round == 0


def test_a_new_leaders_reads_wait_for_its_first_entry():
    group = Group(logs={1: [1, 1], 2: [1, 1]})
    group[1].raft.campaign()
    group.settle(until=lambda: group[1].leads)
    assert group[1].raft.log.commit == 0
    assert group[1].raft.role.begin_read()[1] == 3


def test_a_read_waits_for_what_is_committed_and_not_for_what_is_only_proposed():
    group = Group()
    leader = group.elect(1)
    leader.propose(b"committed")
    group.settle()
    leader.propose(b"proposed")
    assert leader.begin_read() == (1, 2)


def test_reads_that_arrive_during_a_round_share_the_next_one():
    group = Group(2)
    leader = group.elect(1)
    leader.begin_read()
    assert group.tell(1) == ["1>2 Heartbeat t1 commit=1 round=1"]
    assert leader.begin_read() == leader.begin_read() == (2, 1)
    assert group.tell(1) == []
    assert group.tell(1, HeartbeatReply(2, 1, 1)) == ["1>2 Heartbeat t1 commit=1 round=2"]
    assert group.tell(1, HeartbeatReply(2, 1, 2)) == []
    assert leader.confirmed_round == 2


def test_a_read_asks_only_the_quorum_that_answered_first_last_time():
    group = Group()
    leader = group.elect(1)
    leader.begin_read()
    assert len(group.tell(1)) == 2
    group.tell(1, HeartbeatReply(3, 1, 1), HeartbeatReply(2, 1, 1))
    leader.begin_read()
    assert group.tell(1) == ["1>3 Heartbeat t1 commit=1 round=2"]


def test_a_late_reply_does_not_take_back_a_later_one():
    group = Group(5)
    leader = group.elect(1)
    group.tell(1, ticks=2)
    group.tell(1, ticks=2)
    group.tell(1, HeartbeatReply(2, 1, 2), HeartbeatReply(2, 1, 1))
    assert leader.confirmed_round == 0
    group.tell(1, HeartbeatReply(3, 1, 2))
    assert leader.confirmed_round == 2


def test_a_lone_voter_confirms_its_own_reads():
    group = Group(1)
    leader = group.elect(1)
    round, _ = leader.begin_read()
    assert group.tell(1) == [] and leader.confirmed_round == round
