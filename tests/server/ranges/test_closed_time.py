"""What a replica may conclude from its peers' clocks, and what its node tells them."""

import asyncio

import pytest

from kvstore.v1.peer_pb2 import ClosedTimeUpdate
from kvstore.v1.records_pb2 import FeedPosition
from tests.server.ranges.group import EPOCH, prepare, put, settle, story, write
from txn.clock import SECOND
from txn.v1.data_pb2 import Op

LATER = EPOCH + 100 * SECOND


def tell(node, sender, clock, term=1, last=0, range_id=0):
    update = ClosedTimeUpdate(clock=LATER + clock, ranges=[range_id], terms=[term], lasts=[last])
    node.closed.on_closed_time(sender, update)


def promised(node):
    return max(0, node.closed.promised(node.replica) - LATER)


async def next_update(node):
    task = node.run(node.closed.run())
    await settle()
    task.cancel()
    return node.peers.closed_times[-1]


def position(version):
    return FeedPosition(version=version).SerializeToString()


@pytest.mark.parametrize(
    ("clocks", "closed"),
    [
        ([5], 0),
        ([5, 9], 0),
        ([5, 9, 7], 5),
        ([9, 3, 7], 3),
        ([9, 3, 7, 5], 5),
        ([1, 3, 7, 5], 1),
    ],
)
@story(voters=4, learners=1)
async def test_a_replica_is_closed_at_the_lowest_clock_of_its_leader_and_a_majority(
    group, clocks, closed
):
    node = group[1]
    tell(node, 5, 99)  # a learner elects nobody
    for sender, clock in enumerate(clocks, 1):
        tell(node, sender, clock, last=1 if sender == 1 else 0)
    assert promised(node) == closed


@pytest.mark.parametrize(
    ("leader", "follower", "closed"),
    [
        ({"last": 2}, {}, 5),
        ({"last": 1}, {}, 5),
        ({"last": 3}, {}, 0),
        ({"last": 0}, {}, 0),
        ({"last": 2, "term": 2}, {}, 0),
        ({"last": 2, "range_id": 1}, {}, 0),
        ({"last": 2}, {"term": 2}, 0),
        ({"last": 2}, {"range_id": 1}, 0),
    ],
)
@story()
async def test_only_word_of_the_term_and_the_entries_that_it_has_applied_counts(
    group, leader, follower, closed
):
    node = group[1]
    await node.submit(put(b"u"))
    tell(node, 1, 5, **leader)
    tell(node, 2, 5, **follower)
    tell(node, 3, 5, term=2 if follower else 1)
    assert promised(node) == closed


@story(voters=1)
async def test_a_promise_stands_and_word_that_is_no_newer_is_ignored(group):
    node = group[1]
    tell(node, 1, 5, last=1)
    tell(node, 1, 5, last=2)
    tell(node, 1, 4, last=2)
    assert promised(node) == 5
    tell(node, 1, 6, last=2)
    assert promised(node) == 5


@story()
async def test_closed_time_does_not_go_back_when_a_follower_moves_on(group):
    node = group[1]
    for sender, clock in (1, 9), (2, 7), (3, 3):
        tell(node, sender, clock, last=1 if sender == 1 else 0)
    assert promised(node) == 7
    tell(node, 2, 8, term=2)
    assert promised(node) == 7


@story(voters=1)
async def test_a_frozen_range_is_closed_no_further_since_its_neighbour_may_take_writes(group):
    node = group[1]
    await node.freeze()
    tell(node, 1, 5, last=node.last_index)
    assert node.closed.of(node.replica) == node.replica.machine.clock


@story()
async def test_an_idle_range_is_closed_twice_a_second_without_being_woken(group):
    await group.fall_asleep()
    group.start_ticking()
    group.sent.clear()
    began = group[3].clock.now()
    for node in group.values():
        node.run(node.closed.run())
    await asyncio.sleep(1.1)
    for node in group.values():
        assert node.closed.of(node.replica) - began == pytest.approx(1.002 * SECOND, abs=10**5)
    assert group.sent == []
    for id, last in (1, 1), (2, 0):
        said = [(c.ranges[:], c.terms[:], c.lasts[:]) for c in group[id].peers.closed_times]
        assert said == [([0], [1], [last])] * 3


@story(voters=1)
async def test_a_node_promises_no_more_than_its_stored_ceiling_and_hears_itself(group):
    node = group[1]
    node.stop_clock()
    assert (await next_update(node)).clock == node.log.clock_ceiling < node.clock.now()
    assert node.closed.of(node.replica) == node.log.clock_ceiling


@story()
async def test_a_promise_is_noted_although_nobody_asks_before_later_word_replaces_it(group):
    node = group[1]
    await node.split(b"um")
    await settle()
    tell(node, 1, 5, last=1, range_id=1)
    tell(node, 2, 5, range_id=1)
    await next_update(node)
    tell(node, 2, 6, term=2, range_id=1)
    assert node.closed.promised(node.replicas[1]) == LATER + 5


@story(voters=1)
async def test_the_feed_floor_is_the_oldest_position_or_else_closed_time(group):
    node = group[1]

    async def floor():
        return (await next_update(node)).feed_floor

    await node.submit(prepare("among other keys", put(b"u")))
    last = await node.submit(put(b"f\1damaged", value=b"\xff"))
    assert await floor() == last.version
    new = await node.submit(put(b"f\1new", value=position(0)))
    await node.submit(put(b"f\1old", value=position(7)))
    assert await floor() == 7
    await node.submit(write(ops=[Op(key=b"f\1old", delete=Op.Delete())]))
    assert await floor() == new.version
    await node.submit(write(ops=[Op(key=b"f\1new", delete=Op.Delete())]))
    vote = await node.submit(prepare("a feed begins", put(b"f\1next")))
    assert await floor() == vote.prepared_at - 1


@story(voters=1, spares=1)
async def test_a_node_that_cannot_tell_the_floor_says_zero_and_keeps_the_highest_heard(group):
    root, spare = group[1], group[2]
    outcome = await root.submit(put(b"u"))
    await next_update(root)
    root.replica.installing = True
    assert [(await next_update(node)).feed_floor for node in (root, spare)] == [0, 0]
    assert root.retention.feed_floor == spare.retention.feed_floor == outcome.version
