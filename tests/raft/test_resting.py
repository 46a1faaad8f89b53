from tests.raft.group import Group


def at_rest(group, reachable=(2, 3)):
    leader = group.elect(1)
    group.tick(10)
    leader.rest_if_idle(reachable.__contains__)
    group.settle()
    return leader


def test_an_idle_group_falls_silent_until_there_is_work():
    group = Group()
    leader = at_rest(group)
    assert group.transcript[-2:] == ["1>2 Rest t1 commit=1", "1>3 Rest t1 commit=1"]
    said = len(group.transcript)
    group.tick(100)
    assert len(group.transcript) == said

    leader.propose(b"work")
    group.tick(2)
    assert group[3].commands == [b"work"] and not group[3].raft.is_resting


def test_a_leader_stays_awake_for_a_reachable_follower_that_is_behind():
    group = Group()
    group.connect_only(1, 2)
    leader = at_rest(group)
    assert not leader.is_resting
    leader.rest_if_idle(lambda member: member == 2)
    assert leader.is_resting


def test_a_leader_does_not_rest_on_an_unconfirmed_read():
    group = Group()
    leader = group.elect(1)
    group.connect_only(1)
    leader.begin_read()
    group.tick(10)
    leader.rest_if_idle(lambda member: True)
    assert not leader.is_resting


def test_a_follower_that_missed_the_word_wakes_the_leader_and_does_not_depose_it():
    group = Group()
    at_rest(group, reachable=[2])
    group.tick(60)
    assert group.leaders() == [1] and group[3].raft.leader_id == 1 and group[3].raft.term == 1


def test_one_woken_follower_is_enough_to_replace_a_dead_leader():
    group = Group()
    at_rest(group)
    group.connect_only(2, 3)
    group[2].raft.wake()
    group.tick(90)
    assert group[2].leads or group[3].leads
