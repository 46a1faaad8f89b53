"""Wall clocks that jump ahead, alone or together."""

from itertools import permutations

import pytest

from kvstore.errors import NodeError
from tests.server.peers.clocks import DAY, MS, Node, World, at, talk


@pytest.fixture
def world():
    return World()


def jump(node, to_ms):
    """Returns how far its versions are then ahead of the true time, and how much it holds back."""
    node.offset_ms = to_ms
    return node.ahead_ms, node.clock.jump_ns // MS


def test_small_steps_are_followed_at_once_however_they_add_up(world, caplog):
    node = Node(world)
    assert [jump(node, ms) for ms in (1501, 3002)] == [(1501, 0), (3002, 0)]
    assert caplog.messages == []
    assert jump(node, 3002 + 1502) == (3002, 1502)


def test_a_jump_is_followed_when_it_has_lasted_seventy_seconds(world, caplog):
    node = Node(world)
    assert jump(node, DAY) == (0, DAY)
    world.skip(69_999)
    assert jump(node, DAY) == (0, DAY)
    world.skip(1)
    assert jump(node, DAY) == jump(node, DAY) == (DAY, 0)
    jumped, followed = caplog.messages
    assert "jumped 86400.0 s ahead" in jumped and "has lasted" in followed


def test_a_jump_that_is_undone_leaves_no_trace_and_the_next_is_held_as_long(world):
    node = Node(world)
    for _ in range(3):
        assert jump(node, DAY) == (0, DAY)
        world.skip(60_000)
        assert jump(node, DAY) == (0, DAY)
        assert jump(node, 0) == (0, 0)


def test_a_jump_is_over_when_only_a_small_step_is_left_of_it(world):
    node = Node(world)
    assert [jump(node, ms) for ms in (DAY, 1502, 1501)] == [(0, DAY), (0, 1502), (1501, 0)]


def test_a_further_jump_must_last_seventy_seconds_of_its_own(world):
    node = Node(world)
    jump(node, 5000)
    world.skip(69_000)
    jump(node, DAY)
    world.skip(3000)
    assert jump(node, DAY) == (0, DAY)
    assert jump(node, 0) == (0, 0)


def test_a_clock_that_was_set_back_and_is_put_right_holds_back_only_what_is_new(world):
    node = Node(world)
    node.clock.now()
    assert jump(node, -DAY) == (0, 0)
    world.skip(1000)
    assert jump(node, 0) == (0, 0)


def test_while_it_holds_back_a_node_allows_for_peers_that_do_not(world):
    node = Node(world)
    jump(node, DAY)
    assert node.clock.upper_bound() == at(DAY + 251)


def test_a_node_follows_its_jump_once_a_peers_versions_are_beyond_skew_and_a_restart(world, caplog):
    node = Node(world)
    jump(node, DAY)
    assert node.clock.adopt(at(1001), at(DAY))
    assert jump(node, DAY) == (1001, DAY)
    assert node.clock.adopt(at(1002), at(DAY))
    assert "other nodes have followed" in caplog.messages[-1]
    assert jump(node, 2 * DAY) == (DAY, DAY)  # but not the next one


def test_a_node_that_holds_nothing_back_does_not_say_that_it_has_followed_a_jump(world, caplog):
    node = Node(world, ceiling=at(DAY))
    assert node.clock.adopt(at(DAY), at(0))
    assert caplog.messages == []


@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_nodes_may_jump_and_be_corrected_in_any_order(world, order):
    nodes = world.cluster(-100, 0, 100)
    for step_ms, turns in (DAY, range(3)), (-DAY, order):
        for turn in turns:
            nodes[turn].offset_ms += step_ms
            world.skip(10_000)
            assert [node.ahead_ms for node in nodes] == [-100, 0, 100]
            assert talk(nodes)


def test_a_jump_that_lasts_is_followed_by_all_once_two_nodes_have_seen_it_last(world):
    nodes = world.cluster(0, 0, 0)
    for node in nodes:
        jump(node, DAY)
        world.skip(10_000)
    world.skip(40_000)
    assert talk(nodes)
    world.skip(9000)
    assert talk(nodes) and [node.ahead_ms for node in nodes] == [0, 0, 0]
    world.skip(1000)
    assert talk(nodes) and [node.ahead_ms for node in nodes] == [DAY, DAY, DAY]


def test_a_node_that_jumps_alone_stops_when_it_would_have_to_follow(world):
    rogue, *others = nodes = world.cluster(0, 0, 0)
    jump(rogue, DAY)
    assert talk(nodes)
    world.skip(70_000)
    assert not any(other.hear(rogue) for other in others)
    with pytest.raises(NodeError, match="from most of its peers"):
        talk(nodes)
    assert [node.ahead_ms for node in nodes] == [250, 0, 0]


def test_a_node_that_starts_during_a_jump_keeps_the_time_of_a_peer_that_saw_it(world):
    node = Node(world, peers=[2, 3], offset_ms=DAY)
    assert node.measure(2, -10, round_trip_ms=40, jump_ms=DAY)
    assert node.clock.offsets[2].estimate == 10 * MS
    world.skip(1000)
    assert node.ahead_ms == -10


@pytest.mark.parametrize("paused_ms", [500, 1100, 1200, 1500, 1510, 10_000])
def test_a_strict_wait_covers_a_node_whose_monotonic_clock_once_stood_still(world, paused_ms):
    paused, writer, _ = nodes = world.cluster(240, 0, 0)
    world.skip(20_000)
    paused.uptime_ms -= paused_ms
    assert talk(nodes)
    world.skip(5000)
    assert talk(nodes)
    version = writer.clock.now()
    world.run(writer.clock.wait_until_past(version))
    assert paused.clock.now() > version
