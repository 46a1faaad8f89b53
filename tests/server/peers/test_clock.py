"""How a node's clock is kept within the maximum offset of its peers'."""

import asyncio
import logging
from contextlib import suppress

import pytest

from kvstore.errors import NodeError
from tests.server.peers.clocks import DAY, MS, Node, World, at


@pytest.fixture
def world(caplog):
    caplog.set_level(logging.INFO)
    return World()


@pytest.mark.parametrize(
    ("ahead_ms", "round_trip_ms", "agrees"),
    [
        *((250, 0, True), (251, 0, False), (-250, 0, True), (-251, 0, False)),
        *((250, 40, True), (251, 40, False), (-290, 40, True), (-291, 40, False)),
    ],
)
def test_a_peer_agrees_unless_it_is_certainly_beyond_the_maximum(
    world, ahead_ms, round_trip_ms, agrees
):
    node = Node(world, peers=[2, 3])
    assert node.measure(2, ahead_ms, round_trip_ms) is agrees
    assert node.clock.offsets[2].estimate == (ahead_ms + round_trip_ms // 2) * MS


def test_a_node_stops_when_more_than_half_of_its_peers_disagree(world):
    node = Node(world, peers=[2, 3, 4, 5])
    for peer, ahead_ms in (2, 0), (3, 900), (4, -400), (9, 300):  # node 9 is only joining
        node.measure(peer, ahead_ms)
    with pytest.raises(NodeError, match=r"is 400 ms or more from most .* is 250 ms"):
        node.measure(5, 700)


def test_a_disagreement_counts_for_a_second(world):
    node = Node(world, peers=[2, 3])
    node.measure(2, 900)
    world.skip(1000)
    node.measure(3, 900)
    world.skip(999)
    with pytest.raises(NodeError):
        node.measure(2, 900)


def test_a_peer_that_disagrees_is_logged_once_each_time_it_begins_to(world, caplog):
    node = Node(world, peers=[2, 3])
    for ahead_ms in 300, 400, 0, -500, -600:
        node.measure(2, ahead_ms)
    assert caplog.messages == [
        "the clock of node 2 is +300 ms from ours",
        "the clock of node 2 is -500 ms from ours",
    ]


def test_versions_follow_the_wall_clock_only_as_far_as_some_peer_vouches_for(world):
    node = Node(world, peers=[2, 3])
    assert node.clock.now() == 0
    node.measure(2, -200)
    assert node.ahead_ms == 0
    node.offset_ms = 900
    world.skip(5000)
    assert node.ahead_ms == 50
    node.measure(3, 2000)
    assert node.ahead_ms == 50
    node.measure(3, 640, round_trip_ms=10)
    node.offset_ms = 950
    assert node.ahead_ms == 900


def test_a_peer_that_has_left_vouches_for_nothing_more(world):
    node = Node(world, peers=[2, 3, 4])
    for peer, ahead_ms in (2, 200), (3, 100), (4, 0):
        node.measure(peer, ahead_ms)
    node.clock.set_peers([3, 4, 5])
    node.measure(4, 0)
    node.offset_ms = 900
    assert node.ahead_ms == 350


def test_a_node_without_peers_takes_its_own_clocks_word(world):
    node = Node(world, peers=[2])
    assert not node.clock.is_alone
    node.clock.set_peers([])
    assert node.clock.is_alone and node.ahead_ms == 0


def test_a_message_from_beyond_the_maximum_offset_is_refused_and_moves_no_clock(world):
    clock = Node(world).clock
    assert clock.upper_bound() == at(251)
    assert clock.adopt(at(251) + 1, senders_wall=at(0)) is False
    assert clock.adopt(at(100), senders_wall=at(251) + 1) is False
    assert clock.now() <= at(0)
    assert clock.adopt(at(251), senders_wall=at(251))
    assert clock.now() == at(251)
    assert clock.upper_bound() == at(251)  # or peers could push each other ever further


def test_neither_versions_nor_their_bound_go_back_with_the_wall_clock(world):
    node = Node(world)
    version = node.clock.now()
    node.offset_ms = -DAY
    assert (node.clock.now(), node.clock.upper_bound()) == (version, at(251))


def test_time_is_said_to_be_ahead_when_skew_and_a_restart_cannot_explain_it(world):
    assert Node(world, ceiling=at(1001)).clock.ahead_ns() == 0
    assert Node(world, ceiling=at(1002)).clock.ahead_ns() == 1002 * MS


def test_the_log_says_once_that_time_is_ahead_and_once_that_this_is_over(world, caplog):
    node = Node(world)
    world.after(2500, lambda: setattr(node, "offset_ms", -5000))
    with suppress(TimeoutError):
        world.run(asyncio.wait_for(node.clock.warn_while_ahead(), 10))
    ahead, over = caplog.messages
    assert "time is 4 s ahead" in ahead and "caught up" in over


@pytest.mark.parametrize(("ceiling_ms", "wait_ms"), [(-5, 0), (0, 0), (400, 401), (1001, 1002)])
def test_a_restarted_node_waits_until_its_wall_clock_has_reached_its_ceiling(
    world, ceiling_ms, wait_ms
):
    node = Node(world, peers=[2], ceiling=at(ceiling_ms))
    assert world.ms_to_run(node.clock.wait_for_last_ceiling()) == wait_ms


def test_a_node_whose_clock_was_set_back_since_its_last_run_starts_only_if_alone(world, caplog):
    with pytest.raises(NodeError, match=r"1\.0 s behind where it was"):
        world.run(Node(world, peers=[2], ceiling=at(1002)).clock.wait_for_last_ceiling())
    alone = Node(world, ceiling=at(DAY))
    assert world.ms_to_run(alone.clock.wait_for_last_ceiling()) == 0
    assert alone.clock.now() == at(DAY) and "versions continue from there" in caplog.text


@pytest.mark.parametrize("or_go_alone", [False, True])
def test_a_node_starts_as_soon_as_a_peer_agrees_or_at_once_if_it_has_none(
    world, caplog, or_go_alone
):
    assert world.ms_to_run(Node(world).clock.wait_until_vouched_for(or_go_alone=or_go_alone)) == 0
    node = Node(world, peers=[2])
    world.after(300, lambda: node.measure(2, 0))
    assert world.ms_to_run(node.clock.wait_until_vouched_for(or_go_alone=or_go_alone)) == 300
    assert caplog.messages == []


def test_a_node_waits_for_a_peer_that_agrees_however_long_that_takes(world, caplog):
    node = Node(world, peers=[2, 3])
    world.after(100, lambda: node.measure(2, 900))
    world.after(60_000, lambda: node.measure(3, 0))
    assert world.ms_to_run(node.clock.wait_until_vouched_for(or_go_alone=False)) == 60_000
    assert "waiting for another node" in caplog.text


def test_a_node_that_may_go_alone_vouches_for_itself_after_two_seconds(world):
    node = Node(world, peers=[2])
    assert world.ms_to_run(node.clock.wait_until_vouched_for(or_go_alone=True)) == 2000
    assert node.ahead_ms == 0
    node.offset_ms = 900
    assert node.ahead_ms == 250


def test_waiting_until_a_version_is_past_takes_the_maximum_offset_from_that_version(world):
    clock = Node(world).clock
    assert world.ms_to_run(clock.wait_until_past(at(-251))) == 0
    assert world.ms_to_run(clock.wait_until_past(at(100))) == 352


def test_a_step_of_the_wall_clock_that_no_peer_vouches_for_does_not_cut_that_wait_short(world):
    node = Node(world, peers=[2])
    node.measure(2, -250)
    node.offset_ms = 900
    assert world.ms_to_run(node.clock.wait_until_past(at(0))) == 252


def test_a_gap_is_watched_until_it_closes_but_no_longer_than_two_offsets_and_a_little(world):
    clock = Node(world).clock
    assert world.run(clock.wait_for(lambda: 0)) and world.ms == 0
    assert world.run(clock.wait_for(lambda: DAY * MS if world.ms < 18 else 0)) and world.ms == 20
    assert not world.run(clock.wait_for(lambda: 1)) and world.ms == 20 + 520
