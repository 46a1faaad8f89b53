"""One link: when it is up, when it dials again, and what becomes of calls."""

import pytest

from kvstore.net.streams import Disconnected
from kvstore.v1.admin_pb2 import Condition
from kvstore.v1.peer_pb2 import Answer, Call, ClosedTimeUpdate, Envelope, RangeInfo
from tests.server.peers.links import MS, metadata_of, ms, on_net, reach, wait, wall


@on_net
async def test_a_link_is_up_from_the_first_answer_until_none_has_come_for_one_and_a_half_s(net):
    one, two = await net.with_puppets()
    assert one.got["up"] == [(2, 0)] and one.peers.is_direct(2)
    await reach(500)
    two.pongs = False
    await reach(1499)
    assert one.peers.unheard_by(1) == [] and one.peers.is_direct(2)
    await reach(1500)
    assert one.peers.unheard_by(1) == [2] and not one.peers.is_direct(2)
    assert two.got[-1].unheard == [2]
    await reach(2249)
    assert one.peers.is_up(2) and one.peers.seconds_down(2) == 0
    await reach(3250)
    assert not one.peers.is_up(2) and one.peers.seconds_down(2) == 1
    assert one.got["up"] == [(2, 0)] and one.got["down"] == [(2, 2250)]


@on_net
async def test_a_peer_that_is_heard_but_answers_no_ping_is_not_up(net):
    one, two = await net.with_puppets(pongs=False)
    assert one.peers.unheard_by(1) == [2] and not one.peers.is_full(2)
    await two.say()
    assert one.peers.unheard_by(1) == []
    assert not (one.peers.is_up(2) or one.peers.is_direct(2) or one.peers.takes_writes(2))


@on_net
async def test_what_a_peer_has_said_of_whom_it_hears_is_forgotten_when_it_is_long_silent(net):
    one, two = await net.with_puppets()
    two.header = {"unheard": [7]}
    await reach(500)
    two.pongs = False
    await reach(2249)
    assert list(one.peers.unheard_by(2)) == [7]
    await reach(2250)
    assert not one.peers.unheard_by(2)


@on_net
async def test_a_peer_whose_clock_disagrees_is_down_until_it_agrees(net):
    one, two = await net.with_puppets()
    one.clock.set_peers([2, 3, 4])
    two.pongs = False
    for ahead_ms, jump_ms, is_up in (300, 0, False), (200, 0, True), (-900, 900, True):
        await two.say(pong=two.pings[0], wall=wall() + ahead_ms * MS, clock_jump=jump_ms * MS)
        assert one.peers.is_up(2) == is_up


@on_net
async def test_only_an_answer_to_a_ping_of_this_stream_counts(net):
    one, two = await net.with_puppets(pongs=False)
    await reach(10)
    two.incoming.close()
    await reach(111)
    earlier, latest = two.pings
    for pong in earlier, latest + 1000 * MS:
        await two.say(pong=pong)
        assert not one.peers.is_up(2)
    await two.say(pong=latest)
    assert one.peers.is_up(2)


@on_net
async def test_an_idle_link_carries_four_pings_a_second_and_their_answers(net):
    await net.cluster(2)
    sent = net.tap()
    await wait(1000)
    ours = [envelope for sender, _, envelope in sent if sender == 1]
    assert sum(bool(e.ping) for e in ours) == sum(bool(e.pong) for e in ours) == 4
    assert all(e.ping or e.pong for e in ours)


@on_net
async def test_a_ping_from_a_peer_that_is_down_is_returned_at_once_but_not_in_a_storm(net):
    _, two = await net.with_puppets(pongs=False)
    await reach(10)
    await two.say(ping=5)
    assert two.got[-1].pong == 5 and not two.got[-1].ping
    await two.say(ping=6)
    assert two.got[-1].pong == 6 and two.got[-1].ping
    await two.say(pong=two.pings[-1])
    await reach(100)
    await two.say(ping=7)
    assert two.got[-1].pong == 7 and not two.got[-1].ping


@on_net
async def test_messages_wait_for_the_flush_and_then_leave_in_one_envelope(net):
    one, two = await net.with_puppets()
    one.flushes = False
    two.got.clear()
    one.peers.flush()
    await two.say()
    one.peers.announce(RangeInfo(term=1))
    one.peers.broadcast(ClosedTimeUpdate(clock=2))
    await wait(100)
    assert not two.got
    one.peers.flush()
    await wait()
    [envelope] = two.got
    assert envelope.range_infos == [RangeInfo(term=1)] and envelope.closed_times == [
        ClosedTimeUpdate(clock=2)
    ]
    assert not (envelope.ping or envelope.pong or envelope.HasField("condition"))


@on_net
async def test_a_full_queue_takes_no_more(net, monkeypatch):
    monkeypatch.setattr("kvstore.server.peers.link._MAX_QUEUED_BYTES", 300)
    one, two = await net.with_puppets()
    for _ in range(10):
        one.links[2].send(Envelope.CALLS_FIELD_NUMBER, Call(key=bytes(96)))  # 100 bytes queued
    await wait()
    assert len(two.all("calls")) == 3


@on_net
async def test_a_broken_stream_takes_its_calls_and_queue_with_it_and_is_dialled_again(net):
    one, two = await net.with_puppets()
    one.flushes = False
    await reach(20)
    call = one.call(2)
    two.incoming.close()
    await wait()
    assert call.result() is None and one.got["down"] == [(2, 20)]
    await reach(121)
    assert two.dialled_at == [0, 120] and one.got["up"] == [(2, 0), (2, 120)]
    assert not two.all("calls")


@pytest.mark.parametrize(("dial_ms", "allowed_ms"), [(0, 4000), (1000, 6000)])
@on_net
async def test_a_silent_stream_is_dialled_again_and_later_if_dialling_is_slow(
    net, dial_ms, allowed_ms
):
    net.fabric.dial_seconds = dial_ms / 1000
    _, two = await net.with_puppets(pongs=False)
    await reach(9000)
    assert two.dialled_at[:2] == [0, dial_ms + allowed_ms + 100]


@pytest.mark.parametrize(("unheard", "dialled_at"), [([], [0]), ([1], [0, 4100, 8200])])
@on_net
async def test_a_stream_is_kept_for_as_long_as_the_peer_hears_it(net, unheard, dialled_at):
    _, two = await net.with_puppets()
    two.header = {"unheard": unheard}
    await reach(9000)
    assert two.dialled_at == dialled_at


@on_net
async def test_each_new_reason_why_dialling_fails_is_logged_once(net, caplog, monkeypatch):
    reasons = ["", "bad certificate", "bad certificate", "", "bad certificate", "no such host"]

    def refuse(address, route):
        raise Disconnected(reasons.pop(0) if reasons else "")

    monkeypatch.setattr(net.fabric, "open", refuse)
    net.start(1, metadata_of([1, 2]))
    await wait(1000)
    assert caplog.messages == [
        "cannot talk to node 2: bad certificate",
        "cannot talk to node 2: no such host",
    ]


@on_net
async def test_garbage_on_either_stream_ends_only_that_stream(net):
    one, two = await net.with_puppets()
    await two.incoming.send(b"\xff")
    await two.send(b"\xff")
    await wait()
    assert two.outgoing.ended and not one.links[2].is_stranger
    await two.hang_up()
    await wait(100)
    assert one.peers.is_up(2)


@on_net
async def test_each_call_gets_its_own_answer_and_only_the_first(net):
    one, two = await net.with_puppets()
    first, second, dropped = one.call(2), one.call(2), one.call(2)
    dropped.cancel()
    await wait()
    a, b, c = (call.id for call in two.all("calls"))
    await two.say(answers=[Answer(id=c), Answer(id=b), Answer(id=b, in_doubt=True), Answer(id=1)])
    assert second.result() == Answer(id=b) and not first.done()
    await two.say(answers=[Answer(id=a)])
    assert first.result() == Answer(id=a)


@on_net
async def test_an_answer_for_the_last_run_of_a_node_matches_no_call_of_this_run(net):
    one, two = await net.with_puppets()
    one.call(2)
    await wait()
    await two.hang_up()
    one = net.start(1, one.nodes.metadata)
    await wait()
    call = one.call(2)
    await two.say(answers=[Answer(id=two.all("calls")[0].id)])
    assert not call.done()


@pytest.mark.parametrize(
    ("patience_ms", "size", "given_up_at"),
    [(0, 0, 2250), (249, 0, 2500), (1000, 0, 3250), (0, 1_100_000, 2500)],
)
@on_net
async def test_a_call_is_given_up_two_seconds_after_its_patience_and_later_if_it_is_big(
    net, patience_ms, size, given_up_at
):
    one, _ = await net.with_puppets()
    call = one.call(2, bytes(size), patience_ms)
    assert await call is None and ms() == given_up_at and one.peers.is_up(2)


@on_net
async def test_calls_are_given_up_when_the_stream_that_brings_answers_ends(net):
    one, two = await net.with_puppets()
    calls = one.call(2), one.call(2)
    await two.hang_up()
    assert [call.result() for call in calls] == [None, None] and one.peers.unheard_by(1) == [2]


@on_net
async def test_calls_are_given_up_when_the_link_goes_down_and_not_when_it_comes_up(net):
    one, two = await net.with_puppets(pongs=False)
    call = one.call(2)
    await two.say(pong=two.pings[0])
    assert await call is None and one.got["down"] == [(2, ms())] and ms() == 1750


@on_net
async def test_a_peers_condition_comes_with_each_ping_and_pong_and_stands_in_between(net):
    one, two = await net.with_puppets()
    for fields, format in ({"ping": 1}, 5), ({"pong": 1}, 6):
        await two.say(condition=Condition(format=format), **fields)
        await two.say()
        assert one.peers.condition_of(2) == Condition(format=format)
    await two.say(ping=2)  # as from the first release, to which the peer has gone back
    assert one.peers.condition_of(2) == Condition()
    assert all(e.condition == Condition(highest_version=3, format=2) for e in two.got)
