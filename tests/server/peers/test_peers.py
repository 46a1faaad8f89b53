"""What a node takes from an envelope, and from whom."""

import pytest

from kvstore.errors import NodeError
from kvstore.server.peers import raft_messages
from kvstore.v1.admin_pb2 import Condition
from kvstore.v1.peer_pb2 import (
    Answer,
    Call,
    ClosedTimeUpdate,
    MissingReplica,
    RaftMessage,
    RangeInfo,
)
from raft.messages import Heartbeat
from tests.server.peers.links import MS, THEIRS, metadata_of, on_net, reach, wait, wall


@on_net
async def test_each_kind_of_message_reaches_its_listener_at_the_node_it_is_meant_for(net):
    one, two, three = await net.cluster(3)
    beat = Heartbeat(1, 4, 5, 6)
    one.peers.send_raft(7, [(9, beat), (2, beat)])
    one.peers.report_missing(3, 8)
    one.peers.announce(RangeInfo(term=1))
    one.peers.announce(RangeInfo(term=2), only_to=3)
    one.peers.broadcast(ClosedTimeUpdate(clock=3))
    await wait()
    assert (two.got["raft"], three.got["raft"]) == ([(7, beat)], [])
    assert (two.got["missing"], three.got["missing"]) == ([], [(8, 1)])
    assert [[info.term for info in node.got["info"]] for node in (two, three)] == [[1], [1, 2]]
    assert two.got["update"] == three.got["update"] == [(1, ClosedTimeUpdate(clock=3))]


@on_net
async def test_range_info_and_closed_times_are_not_sent_to_a_node_that_is_down(net):
    one, two = await net.with_puppets(pongs=False)
    one.peers.announce(RangeInfo(term=1))
    one.peers.broadcast(ClosedTimeUpdate(clock=3))
    await wait(300)
    assert not two.all("range_infos") and not two.all("closed_times")


@on_net
async def test_a_raft_message_of_an_unknown_kind_is_passed_over(net):
    one, two = await net.with_puppets()
    beat = Heartbeat(2, 4, 5, 6)
    await two.say(raft=[RaftMessage(kind=99), raft_messages.encode(7, beat)])
    assert one.got["raft"] == [(7, beat)]


@on_net
async def test_a_call_runs_only_if_its_envelope_is_the_newest_of_its_stream(net):
    one, two = await net.with_puppets(pongs=False)
    for sequence in 1, 1, 4, 2, 4, 3, 5:
        await two.say(sequence=sequence, calls=[Call(key=b"%d" % sequence)])
    await two.hang_up()
    await two.say(sequence=1, calls=[Call(key=b"anew")])
    assert [key for _, key in one.got["call"]] == [b"1", b"4", b"5", b"anew"]


@on_net
async def test_a_nodes_clock_has_reached_the_senders_once_it_takes_a_message(net):
    one, two = await net.cluster(2)
    two.clock.hybrid.observe(ahead := wall() + 200 * MS)
    assert await two.call(1) and one.clock.now() >= ahead


@pytest.mark.parametrize(
    "fields",
    [{"clock": 1 << 62}, {"wall": 1 << 62}, {"metadata_edition": 2}, {"sender": 9}],
    ids=str,
)
@on_net
async def test_nothing_is_taken_from_the_future_a_newer_metadata_or_an_unknown_node(net, fields):
    one, two = await net.with_puppets()
    call = one.call(2)
    await wait()
    await two.say(
        raft=[raft_messages.encode(7, Heartbeat(2, 4, 5, 6))],
        missing=[MissingReplica()],
        range_infos=[RangeInfo()],
        closed_times=[ClosedTimeUpdate()],
        calls=[Call()],
        answers=[Answer(id=two.all("calls")[0].id)],
        **fields,
    )
    assert list(one.got) == ["up"] and not call.done() and one.clock.now() < wall() + MS


@on_net
async def test_the_metadata_comes_along_until_the_peer_has_it_and_again_on_a_new_stream(net):
    one, two = await net.with_puppets()
    one.nodes.adopt(newer := metadata_of([1, 2], edition=2))
    await reach(500)
    two.header = {"metadata_edition": 2}
    await reach(1000)
    two.incoming.close()
    await reach(1250)
    editions = [envelope.metadata.edition for envelope in two.got]
    assert editions == [1, 2, 2, 2, 0, 2, 0] and two.got[1].metadata == newer


@on_net
async def test_a_newcomer_sends_the_metadata_that_names_it(net):
    one, two = await net.cluster(2)
    three = net.start(3, metadata_of([1, 2, 3], edition=2))
    await wait(300)
    assert all(node.peers.is_up(id) for node in (one, two, three) for id in (1, 2, 3))
    assert list(one.links) == [2, 3] and not one.got["down"]


@on_net
async def test_a_node_that_leaves_the_metadata_is_down_and_is_dialled_no_more(net):
    one, two, three = await net.with_puppets(2)
    three.incoming.close()
    await wait()
    calls = one.call(2), one.call(3)
    one.nodes.adopt(metadata_of([1], edition=2, removed=[2, 3]))
    await wait()
    assert [call.result() for call in calls] == [None, None]
    assert [id for id, _ in one.got["down"]] == [3, 2] and not one.links
    await wait(1000)
    assert two.incoming.ended and two.dialled_at == three.dialled_at == [0]


@on_net
async def test_a_node_that_has_moved_is_dialled_at_its_new_address(net):
    one, two = await net.with_puppets()
    moved = metadata_of([1, 2], edition=2)
    moved.members[1].address = "elsewhere"
    net.fabric.listeners["elsewhere"] = net.fabric.listeners.pop("host-2")
    one.nodes.adopt(moved)
    await wait()
    assert two.dialled_at == [0, 1] and one.peers.is_up(2)


@on_net
async def test_a_removed_node_is_told_so_when_it_calls_and_an_unknown_one_is_told_nothing(net):
    net.start(1, metadata_of([1], edition=3, removed=[2]))
    removed, unknown = net.start(2, metadata_of([1, 2])), net.start(3, metadata_of([1, 3]))
    await wait(300)
    assert removed.nodes.is_removed and not removed.links[1].is_stranger
    assert unknown.nodes.metadata.edition == 1 and not unknown.links[1].is_stranger


@pytest.mark.parametrize(("is_full", "is_stalled"), [(False, False), (True, False), (False, True)])
@on_net
async def test_every_node_knows_whose_disk_takes_writes(net, is_full, is_stalled):
    one, two = await net.cluster(2)
    assert one.peers.takes_writes(1) and not one.peers.is_full(1)
    one.peers.disk_is_full, one.peers.disk_is_stalled = is_full, is_stalled
    await wait(250)
    for peers in one.peers, two.peers:
        assert peers.is_full(1) == is_full and peers.condition_of(1).disk_is_stalled == is_stalled
        assert peers.takes_writes(1) == (not is_full and not is_stalled)
        assert peers.takes_writes(2) and not peers.is_full(2)


@on_net
async def test_a_node_is_up_in_its_own_eyes_and_knows_nothing_of_one_that_is_no_member(net):
    peers = (await net.cluster(2))[0].peers
    assert peers.is_up(1) and peers.seconds_down(1) == peers.seconds_down(9) == 0
    assert not (peers.is_up(9) or peers.is_full(9) or peers.takes_writes(9) or peers.is_direct(9))
    assert peers.condition_of(9) == Condition()


@on_net
async def test_a_stranger_at_a_peers_address_is_reported_once_and_until_it_is_gone(net, caplog):
    one, *_ = await net.cluster(3)
    net.start(2, metadata_of([2]), THEIRS)
    await reach(2000)
    assert one.links[2].is_stranger and not one.peers.is_up(2)
    assert one.got["down"] == [(2, 300), (2, 400)]
    assert caplog.messages.count("a node of another cluster answers at host-2") == 2  # 1 and 3
    net.kill(2)
    await wait(100)
    assert not one.links[2].is_stranger and len(one.got["down"]) == 3


@on_net
async def test_an_address_that_has_fallen_silent_is_no_longer_a_strangers(net):
    one, two = await net.with_puppets(pongs=False)
    await two.incoming.send(b"")
    await reach(4000)
    assert one.links[2].is_stranger
    await reach(4200)
    assert not one.links[2].is_stranger


@on_net
async def test_a_peer_that_takes_its_address_back_is_no_stranger(net):
    one, two = await net.with_puppets(pongs=False)
    await two.incoming.send(b"")
    await wait()
    assert one.links[2].is_stranger
    two.pongs = True
    await wait(100)
    assert one.peers.is_up(2) and not one.links[2].is_stranger


@on_net
async def test_a_call_from_a_stranger_changes_nothing_and_is_remembered_for_ten_s(net, caplog):
    one, two = await net.with_puppets(pongs=False)
    assert not one.peers.condition_of(1).is_called_by_strangers
    theirs = {
        "cluster_id": THEIRS,
        "metadata": metadata_of([1, 2, 3], edition=5),
        "calls": [Call()],
    }
    for moment in 1000, 2000:
        await reach(moment)
        await two.say(**theirs)
        assert await two.outgoing.receive() == b"" and caplog.messages
    assert not one.got and one.nodes.metadata.edition == 1 and one.peers.unheard_by(1) == [2]
    await reach(11_999)
    assert one.peers.condition_of(1).is_called_by_strangers
    await reach(12_000)
    assert not one.peers.condition_of(1).is_called_by_strangers
    await two.hang_up()
    [line] = caplog.messages
    assert f"the caller is node 2 of cluster {THEIRS.hex()}" in line


@pytest.mark.parametrize(
    ("size", "strangers", "stops"), [(2, 1, False), (3, 2, True), (4, 2, False), (5, 3, True)]
)
@on_net
async def test_a_node_stops_if_most_of_the_addresses_belong_to_another_cluster(
    net, size, strangers, stops
):
    for id in range(2, 2 + strangers):
        net.start(id, metadata_of([id]), THEIRS)
    one = net.start(1, metadata_of(range(1, size + 1)))
    await wait(300)
    if stops:
        with pytest.raises(NodeError, match="disk 1 belongs to another cluster than most"):
            raise one.failures.pop()
