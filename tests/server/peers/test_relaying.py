"""Envelopes go round a broken link by way of a third node."""

import logging
from itertools import combinations, permutations

import pytest

from kvstore.v1.peer_pb2 import Call, Envelope, Relayed
from tests.server.peers.links import THEIRS, metadata_of, ms, on_net, wait


async def can_call(*nodes, within_ms=2):
    """Each of them has each other up, and gets an answer from it."""
    pairs = list(permutations(nodes, 2))
    calls = [one.call(other.id) for one, other in pairs]
    await wait(within_ms)
    are_up = all(one.peers.is_up(other.id) for one, other in pairs)
    return are_up and all(call.done() and call.result() for call in calls)


def relays_used(sent, sender, to):
    return {
        by
        for one, by, envelope in sent
        for item in envelope.relayed
        if one == sender == Envelope.FromString(item.envelope).sender and item.to == to
    }


def relayed(puppet, to=1, **fields):
    return [Relayed(to=to, envelope=puppet.envelope(**fields).SerializeToString())]


@pytest.mark.parametrize("both_ways", [True, False])
@on_net
async def test_a_link_that_falls_silent_stays_up_by_way_of_a_third_node(net, both_ways):
    one, two, three = await net.cluster(3)
    net.cut((1, 2), both_ways=both_ways)
    await wait(1300)
    for _ in range(10):
        assert await can_call(one, two, three)
        assert [one.peers.is_direct(id) for id in (2, 3)] == [False, True]
        assert [two.peers.is_direct(id) for id in (1, 3)] == [False, True]
        await wait(900)
    assert not one.got["down"] and not two.got["down"]
    assert three.peers.unheard_by(2) == [1]
    assert three.peers.unheard_by(1) == ([2] if both_ways else [])


@on_net
async def test_nothing_is_relayed_before_a_link_breaks_or_after_it_heals(net):
    one, two, _ = await net.cluster(3)
    sent = net.tap()
    await wait(1000)
    assert await can_call(one, two) and not relays_used(sent, 1, 2)
    net.cut((1, 2))
    await wait(2000)
    assert relays_used(sent, 1, 2) == relays_used(sent, 2, 1) == {3}
    net.fabric.cut.clear()
    await wait(500)
    sent.clear()
    await wait(5000)
    assert await can_call(one, two) and not relays_used(sent, 1, 2) | relays_used(sent, 2, 1)
    assert one.peers.is_direct(2) and not one.got["down"]


@on_net
async def test_nothing_is_relayed_while_a_node_of_the_first_release_may_be_a_member(net):
    one, two, three = await net.cluster(3, version=1)
    sent = net.tap()
    net.cut((1, 2))
    await wait(3000)
    assert not one.peers.is_up(2) and not any(envelope.relayed for *_, envelope in sent)
    three.nodes.adopt(metadata_of([1, 2, 3], edition=2))
    await wait(600)
    assert await can_call(one, two)


@on_net
async def test_nothing_is_relayed_to_a_node_that_nobody_hears(net):
    one, *_ = await net.cluster(3)
    net.kill(2)
    await wait(300)
    sent = net.tap()
    await wait(2000)
    assert not relays_used(sent, 1, 2) and not one.peers.is_up(2)


@on_net
async def test_calls_are_given_up_when_their_way_breaks_but_not_when_a_better_one_opens(net):
    one, two, _ = await net.cluster(3)
    two.answers_calls = False
    straight = one.call(2)
    net.cut((1, 2))
    await wait(1000)
    assert straight.result() is None and one.peers.is_up(2)
    round_about = one.call(2)
    await wait(2000)
    net.fabric.cut.clear()
    await wait(600)
    assert one.peers.is_direct(2) and not round_about.done()


@pytest.mark.parametrize("cut", [(1, 2), (2, 1)], ids=str)
@on_net
async def test_a_relayed_call_outlasts_the_attempts_to_mend_the_direct_stream(net, cut):
    one, two, _ = await net.cluster(3)
    two.answers_calls = False
    net.cut(cut, both_ways=False)
    await wait(1300)
    call = one.call(2)
    await wait(5000)
    assert not call.done()


@on_net
async def test_the_same_third_node_is_used_until_it_dies_and_then_another(net, caplog):
    one, two, *_ = await net.cluster(5)
    caplog.set_level(logging.INFO)
    sent = net.tap()
    net.cut((1, 2))
    await wait(3000)
    [first] = relays_used(sent, 1, 2)
    lost = one.call(2)
    net.kill(first)
    await wait(300)
    assert lost.result() is None and await can_call(one, two) and not one.got["down"][1:]
    [second] = relays_used(sent, 1, 2) - {first}
    assert [line for line in caplog.messages if line.startswith("node 2 is silent")] == [
        f"node 2 is silent; trying by way of node {id}" for id in (first, second)
    ]


@on_net
async def test_a_link_goes_down_with_the_only_node_that_could_relay(net):
    one, *_ = await net.cluster(3)
    net.cut((1, 2))
    await wait(2000)
    net.kill(3)
    lost = one.call(2)
    await wait(300)
    assert lost.result() is None
    await wait(1500)
    assert not one.peers.is_up(2)


@pytest.mark.parametrize("both_ways", [True, False])
@pytest.mark.parametrize("good", [3, 4, 5])
@on_net
async def test_third_nodes_that_pass_nothing_on_are_tried_and_left(net, caplog, good, both_ways):
    one, two, *others = await net.cluster(5)
    caplog.set_level(logging.INFO)
    for node in others:
        if node.id != good:
            node.links[2].pass_on = lambda relayed: None
    net.cut((2, 1), both_ways=both_ways)
    await wait(3000)
    assert await can_call(one, two)
    assert sum(line.startswith("node 2 is silent") for line in caplog.messages) == 1


@pytest.mark.parametrize("deaf_to", [3, 4, 5])
@pytest.mark.parametrize("both_ways", [True, False])
@on_net
async def test_no_third_node_is_chosen_that_the_peer_does_not_hear(net, deaf_to, both_ways):
    one, two, *_ = await net.cluster(5)
    net.cut((deaf_to, 2), both_ways=False)
    await wait(2000)
    sent = net.tap()
    net.cut((2, 1), both_ways=both_ways)
    await wait(3000)
    assert await can_call(one, two) and deaf_to not in relays_used(sent, 1, 2)


@on_net
async def test_whom_two_nodes_did_not_hear_when_they_last_spoke_does_not_keep_them_apart(net):
    one, two, _ = await net.cluster(3)
    net.cut((1, 3), (2, 3))
    await wait(2000)
    net.fabric.cut.clear()
    net.cut((1, 2))
    await wait(3000)
    assert await can_call(one, two)


@pytest.mark.parametrize(("size", "latency_ms"), [(3, 1), (5, 1), (5, 80)])
@on_net
async def test_two_nodes_talk_within_three_seconds_if_a_third_reaches_both(net, size, latency_ms):
    ids, random = range(1, size + 1), net.random
    for id in ids:
        net.start(id, metadata_of(ids))
        await wait(random.randrange(250))
    net.fabric.latency = latency_ms / 1000
    for _ in range(4):
        cuts = {pair for pair in permutations(ids, 2) if random.random() < 0.25}
        whole = {pair for pair in permutations(ids, 2) if not cuts & {pair, pair[::-1]}}
        net.fabric.cut.clear()
        net.cut(*cuts, both_ways=False)
        await wait(3000)
        for a, b in combinations(ids, 2):
            if (a, b) in whole or any({(a, c), (c, b)} <= whole for c in ids):
                assert await can_call(net[a], net[b], within_ms=10 * latency_ms), (a, b, cuts)


@on_net
async def test_a_relayed_call_runs_at_most_once_although_envelopes_are_repeated(net):
    one, two, _ = await net.cluster(3)
    net.cut((1, 2))
    await wait(1300)
    net.fabric.repetition = 1
    assert await one.call(2, b"once")
    await wait(100)
    assert two.got["call"] == [(1, b"once")]


@on_net
async def test_a_node_passes_envelopes_on_without_waiting_for_its_driver(net):
    one, two, three = await net.cluster(3)
    net.cut((1, 2))
    await wait(1300)
    three.flushes = False
    assert await can_call(one, two)


@on_net
async def test_pings_and_pongs_go_round_at_once_and_messages_with_the_next_flush(net):
    one, two, three = await net.with_puppets(2)
    two.pongs, one.flushes = False, False
    await wait(1100)
    await three.say(relayed=relayed(two, ping=77))
    one.call(2)
    await wait()
    ping, pong = (Envelope.FromString(item.envelope) for item in three.all("relayed"))
    assert ping.ping and pong.pong == 77
    one.peers.flush()
    await wait()
    assert Envelope.FromString(three.all("relayed")[-1].envelope).calls


@on_net
async def test_an_envelope_is_relayed_once_at_most(net):
    _, two, three, four = await net.with_puppets(3)
    await three.say(relayed=relayed(three, to=2) + relayed(three, to=9))
    assert [item.to for item in two.all("relayed")] == [2]
    await two.say(unheard=[1])
    await three.say(relayed=relayed(three, to=2))
    assert len(two.all("relayed") + three.all("relayed") + four.all("relayed")) == 1


@on_net
async def test_a_relayed_envelope_is_held_to_the_rules_of_a_direct_one(net):
    one, two, three = await net.with_puppets(2)
    newer = metadata_of([1, 2, 3], edition=2)
    for key, fields in {
        b"of newer metadata": {"metadata_edition": 2},
        b"from the future": {"clock": 1 << 62},
        b"of no member": {"sender": 9},
        b"with its metadata": {"metadata_edition": 2, "metadata": newer},
    }.items():
        await three.say(relayed=relayed(two, calls=[Call(key=key)], **fields))
    assert one.got["call"] == [(2, b"with its metadata")] and one.nodes.metadata == newer


@on_net
async def test_a_peer_is_reached_by_a_third_node_although_its_address_refuses(net):
    metadata = metadata_of([1, 2, 3])
    one = net.start(1, metadata, addresses={2: "where it was"})
    two, _ = net.start(2, metadata), net.start(3, metadata)
    net.fabric.latency = 0.1  # a ping outlasts several attempts to dial
    await wait(3000)
    went_down, sent = len(one.got["down"]), net.tap()
    await wait(3000)
    assert await can_call(one, two, within_ms=1500) and len(one.got["down"]) == went_down
    items = [item for sender, _, envelope in sent if sender == 1 for item in envelope.relayed]
    assert not any(Envelope.FromString(item.envelope).HasField("metadata") for item in items)


@on_net
async def test_a_stranger_at_its_address_stays_one_although_the_peer_is_reached_otherwise(
    net, caplog
):
    metadata = metadata_of([1, 2, 3])
    net.start(9, metadata_of([9]), THEIRS)
    one = net.start(1, metadata, addresses={2: "host-9"})
    two, _ = net.start(2, metadata), net.start(3, metadata)
    await wait(1000)
    while ms() < 2000:
        assert await can_call(one, two, within_ms=20) and one.links[2].is_stranger
    assert caplog.messages.count("a node of another cluster answers at host-9") == 1
