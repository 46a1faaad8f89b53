"""Which version a read is given, and whom the node must ask or how long it must wait for it."""

import asyncio
from types import SimpleNamespace

import pytest

from kvstore.server.requests.timestamps import Timestamps
from kvstore.v1.peer_pb2 import Answer
from kvstore.v1.stored_pb2 import ClusterMetadata
from tests.server.peers.clocks import DAY, Node, World, at, ms_of
from txn.errors import Refused
from txn.v1.data_pb2 import Failure

SILENT, LOST, CANCELLED, DOWN = "silent", "lost", "cancelled", "down"


class Link:
    """It answers after `fate` milliseconds, or fails in the way that `fate` names."""

    def __init__(self, world, peer, fate):
        self.world, self.peer, self.fate = world, peer, fate
        self.is_up = fate != DOWN
        self.calls = 0

    def call(self, call):
        assert call.HasField("read_clock")
        self.calls += 1
        answer = asyncio.get_running_loop().create_future()
        if self.fate == LOST:
            answer.set_result(None)
        elif self.fate == CANCELLED:
            answer.cancel()
        elif self.fate != SILENT:
            self.world.after(self.fate, lambda: answer.set_result(Answer()))
        return answer


class Reader:
    """Node 1, with one peer for each of `fates`."""

    def __init__(self, *fates, least_voters=3, joining=()):
        self.world = world = World()
        self.links = {id: Link(world, id, fate) for id, fate in enumerate([*fates, *joining], 2)}
        others = list(self.links)[: len(fates)]
        self.node = Node(world, peers=others)
        for peer in others:
            self.node.measure(peer, 0)
        self.nodes = SimpleNamespace(
            metadata=ClusterMetadata(least_voters=least_voters),
            holders=[1, *others],
            other_holders=others,
        )
        self.log = SimpleNamespace(clock_ceiling=at(0))
        peers = SimpleNamespace(me=1, nodes=self.nodes, links=self.links)
        self.timestamps = Timestamps(self.node.clock, peers, self.log)

    def fresh(self):
        return ms_of(self.world.run(self.timestamps.fresh()))

    def reach(self, version):
        return self.world.run(self.timestamps.reach(version))

    def refusal_of(self, version):
        with pytest.raises(Refused) as refusal:
            self.reach(version)
        return refusal.value.failure


@pytest.mark.parametrize(
    ("nodes", "least_voters", "answers"),
    [(2, 3, 0), (2, 2, 1), (3, 3, 1), (3, 1, 2), (4, 3, 2), (5, 3, 3), (5, 4, 3), (5, 5, 2)],
)
def test_a_fresh_version_waits_for_just_so_many_nodes_that_no_quorum_is_missed(
    nodes, least_voters, answers
):
    reader = Reader(*range(10, 10 * nodes, 10), least_voters=least_voters)
    assert reader.fresh() == 10 * answers


def test_a_fresh_version_is_at_or_above_the_clock_that_came_with_the_answer():
    reader = Reader(10, 20)
    reader.world.after(9, lambda: reader.node.clock.adopt(at(200), at(200)))
    assert reader.fresh() == 200


@pytest.mark.parametrize("fate", [SILENT, LOST, CANCELLED, DOWN])
def test_without_enough_answers_the_maximum_offset_is_waited_out(fate, caplog):
    assert Reader(10, fate, 30).fresh() == 30
    assert 251 <= Reader(10, fate, fate).fresh() <= 253
    assert caplog.messages == []


def test_a_node_that_holds_no_data_yet_is_not_asked():
    reader = Reader(30, 40, joining=[10])
    assert reader.fresh() == 30 and reader.links[4].calls == 0


def test_a_round_is_not_trusted_if_the_members_have_changed_meanwhile():
    reader = Reader(10, 20)
    reader.world.after(
        5, lambda: setattr(reader.nodes, "metadata", ClusterMetadata(least_voters=1))
    )
    assert 251 <= reader.fresh() <= 253


def test_reads_share_a_round_only_if_they_arrived_before_it_began():
    reader = Reader(10, 20)

    async def read_after(ms):
        await asyncio.sleep(ms / 1000)
        return ms_of(await reader.timestamps.fresh())

    async def read_all():
        return await asyncio.gather(*map(read_after, [0, 0, 0, 4]))

    assert reader.world.run(read_all()) == [10, 10, 10, 14]
    assert reader.links[2].calls == 2


def test_a_lone_node_asks_nobody_and_gives_out_only_what_its_stored_ceiling_covers():
    reader = Reader(least_voters=0, joining=[10])
    assert reader.fresh() == 0
    reader.world.skip(100)
    reader.world.after(28, lambda: setattr(reader.log, "clock_ceiling", at(600)))
    assert (reader.fresh(), reader.world.ms) == (100, 130)

    reader.world.skip(1000)
    failure = reader.refusal_of(0)
    assert (failure.code, failure.message) == (
        Failure.UNAVAILABLE,
        "the disk of node 1 is too slow",
    )


def test_version_zero_stands_for_a_fresh_one():
    assert ms_of(Reader(10, 20).reach(0)) == 10


def test_a_clients_version_is_waited_for_and_moves_no_clock():
    reader = Reader(10, 20)
    assert (reader.reach(at(-5000)), reader.world.ms) == (at(-5000), 0)
    assert reader.reach(at(251)) == at(251)
    assert 251 <= reader.world.ms <= 253 and reader.node.ahead_ms == 0


def test_a_version_that_no_node_can_have_given_out_is_refused_at_once():
    reader = Reader(10, 20)
    assert reader.refusal_of(at(251) + 1).code == Failure.INVALID_REQUEST
    assert "is 60.0 s in the future" in reader.refusal_of(at(60_000)).message
    assert reader.world.ms == 0


def test_a_version_that_the_clock_has_reached_is_served_though_the_wall_clock_was_set_back():
    reader = Reader(10, 20)
    reader.node.offset_ms = 200
    reader.node.clock.adopt(at(400), at(400))
    reader.node.offset_ms = -DAY
    assert reader.reach(at(400)) == at(400)


def test_a_node_whose_clock_stands_still_gives_up_and_lets_the_client_try_another():
    reader = Reader(10, 20)
    reader.node.clock.now()
    reader.node.offset_ms = -DAY
    failure = reader.refusal_of(at(100))
    assert failure.code == Failure.UNAVAILABLE and "the clock of node 1" in failure.message
