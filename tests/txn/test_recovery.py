"""Whoever finds an old lock can finish its transaction, and agrees with the coordinator."""

import asyncio
from contextlib import suppress
from random import Random

import pytest

from tests.txn.cluster import (
    Cluster,
    NoAnswer,
    Node,
    delayed,
    in_virtual_time,
    lost,
    repeated,
    unanswered,
)
from tests.txn.commands import PUT, Attempt, add, bundle, external, row, values, write
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused
from txn.spans import Span
from txn.v1.commands_pb2 import Decide, Forget, Prepare, Probe, Resolve, Settle
from txn.v1.data_pb2 import Write

KEYS = b"b", b"k", b"x"
ADDED = dict.fromkeys(KEYS, b"1")


def increments():
    return write(*map(add, KEYS))


def abandon(ranges, request, prepared=KEYS):
    """Its coordinator dies when these ranges have prepared."""
    attempt = Attempt(request, cuts=(b"h", b"p"))
    for key in prepared:
        assert ranges.at(key).do(attempt.prepare(key)).prepared_at
    return attempt


@in_virtual_time
async def test_a_transaction_that_prepared_everywhere_commits_without_its_coordinator(ranges, node):
    ranges.at(b"k").apply(50)
    abandon(ranges, request := increments())
    await node.recover(ranges.prepared()[-1])
    await node.clean_up()
    assert node.take_counts() == {Probe: 3, Decide: 1, Resolve: 2, Forget: 1}
    assert [ranges.at(key).stored(key) for key in KEYS] == [(b"1", 50, 0)] * 3
    assert (ranges.locked(), ranges.records()) == ("", [])
    outcome = await node.commit(request)
    assert (outcome.version, values(outcome)) == (50, {0: b"1", 1: b"1", 2: b"1"})


@pytest.mark.parametrize("missing", KEYS)
@in_virtual_time
async def test_a_transaction_that_one_range_has_not_prepared_is_aborted(ranges, node, missing):
    attempt = abandon(ranges, increments(), prepared=[key for key in KEYS if key != missing])
    while holders := ranges.prepared():
        await node.recover(holders[0])
    assert not ranges.at(missing).do(attempt.prepare(missing)).prepared_at
    assert (ranges.contents(), ranges.records()) == ({}, [])


@in_virtual_time
async def test_a_lock_without_a_record_is_dropped_at_once(ranges, node):
    abandon(ranges, increments(), prepared=[b"x"])
    await node.recover(*ranges.prepared())
    assert (node.take_counts(), ranges.locked()) == ({Probe: 1, Resolve: 1}, "")


@in_virtual_time
async def test_a_prepare_that_comes_between_probe_and_abort_is_not_acknowledged(ranges, node):
    """The coordinator would count its yes, and answer with a commit that recovery then aborts."""
    node.faults[Prepare, b"x"], node.faults[Decide, None] = delayed(0.2), delayed(0.5)
    commit, rescuer = ranges.spawn(node.commit(increments(), seconds=5)), Node(ranges)
    await asyncio.sleep(0.1)
    rescuer.faults[Decide, None] = delayed(0.2)
    await rescuer.recover(ranges.prepared()[0])
    assert not commit.done()
    assert (await commit).version
    await ranges.idle()
    assert (ranges.contents(), node.take_counts()[Prepare]) == (ADDED, 6)


@in_virtual_time
async def test_a_commit_that_was_decided_is_spread_without_another_vote(ranges, node):
    attempt = abandon(ranges, bundle([row(PUT, b"b"), row(PUT, b"k")], [row(PUT, b"x")]))
    ranges.at(b"b").do(attempt.decide(9, versions=[7, 8]))
    await node.recover(ranges.prepared()[0])
    assert node.take_counts() == {Probe: 1, Decide: 1, Resolve: 2}
    assert [ranges.at(key).stored(key)[1] for key in KEYS] == [7, 7, 8]


@in_virtual_time
async def test_a_slow_recovery_does_not_undo_a_commit_that_has_finished_meanwhile(ranges, node):
    abandon(ranges, increments())
    slow = Node(ranges)
    slow.faults[Probe, b"x"] = delayed(0.5)
    recovery = asyncio.create_task(slow.recover(ranges.prepared()[0]))
    await node.recover(ranges.prepared()[0])
    await node.clean_up()
    await recovery
    assert (ranges.contents(), ranges.locked()) == (ADDED, "")


@in_virtual_time
async def test_a_node_does_not_recover_what_it_is_at_work_on(ranges, node):
    node.faults[Prepare, b"x"] = delayed(0.2)
    commit = ranges.spawn(node.commit(increments()))
    await asyncio.sleep(0.1)
    await node.recover(ranges.prepared()[0])
    await commit
    await ranges.idle()
    assert node.take_counts() == {Prepare: 3, Decide: 1, Resolve: 2}

    abandon(ranges, increments())
    await asyncio.gather(*map(node.recover, ranges.prepared()))
    assert node.take_counts() == {Probe: 3, Decide: 1, Resolve: 2}


@pytest.mark.parametrize("step", [Decide, Resolve])
@in_virtual_time
async def test_a_node_recovers_a_commit_that_it_could_not_finish_before(ranges, node, step):
    node.faults[step, None] = lost
    assert (await node.commit(increments())).version
    await node.clean_up()
    with pytest.raises(Refused):
        await node.recover(ranges.prepared()[-1], seconds=0.1)
    await node.clean_up()
    assert len(ranges.records()) == 1
    node.faults.clear()
    await node.recover(ranges.prepared()[-1])
    assert (ranges.contents(), ranges.locked()) == (ADDED, "")


@in_virtual_time
async def test_a_node_recovers_an_abort_that_it_could_not_finish_before(ranges, node):
    node.faults[Prepare, b"x"] = node.faults[Resolve, b"k"] = lost
    with pytest.raises(Refused):
        await node.commit(increments(), seconds=0.1)
    node.faults.clear()
    (holder,) = ranges.prepared()
    await node.recover(holder)
    assert (ranges.contents(), ranges.locked()) == ({}, "")


@in_virtual_time
async def test_a_record_that_could_not_be_dropped_is_dropped_after_recovery(ranges, node):
    node.faults[Forget, None] = lost
    await node.commit(increments())
    await node.clean_up()
    node.faults.clear()
    (record,) = ranges.records()
    await node.recovery.recover(record.txn, Span.around(b"b"), RequestContext.lasting(1))
    await node.clean_up()
    assert (ranges.contents(), ranges.records()) == (ADDED, [])


async def _recover_elsewhere(ranges, *, and_forget):
    await asyncio.sleep(0.1)
    rescuer = Node(ranges)
    await rescuer.recover(ranges.prepared()[0])
    if and_forget:
        rescuer.coordinator.drop_finished_records()
        await asyncio.sleep(0.05)
        ranges.ranges[0].apply(100, outcome_horizon=50)


@pytest.mark.parametrize("fate", ["committed", "forgotten", "held"])
@in_virtual_time
async def test_a_coordinator_that_missed_a_yes_never_says_that_nothing_was_applied(
    ranges, node, fate
):
    async def answer_goes_astray(deliver):
        await deliver()
        await asyncio.sleep(0.5)
        raise NoAnswer

    request = external(Write.PREPARE, *map(add, KEYS)) if fate == "held" else increments()
    node.faults[Prepare, b"x"] = answer_goes_astray
    ranges.spawn(_recover_elsewhere(ranges, and_forget=fate == "forgotten"))
    with pytest.raises(Refused):
        await node.commit(request, seconds=0.3)
    await ranges.idle()
    assert node.ctx.in_doubt
    assert (ranges.contents(), ranges.locked()) == (({}, "bkx") if fate == "held" else (ADDED, ""))


@in_virtual_time
async def test_a_coordinator_may_find_its_commit_finished_and_forgotten(ranges, node):
    node.faults[Decide, None] = delayed(0.5)
    await node.commit(increments())
    await _recover_elsewhere(ranges, and_forget=True)
    await node.clean_up()
    assert (ranges.contents(), ranges.locked(), ranges.records()) == (ADDED, "", [])


@pytest.mark.parametrize(("phase", "contents"), [(Write.COMMIT, ADDED), (Write.ROLLBACK, {})])
@in_virtual_time
async def test_recovery_holds_an_external_transaction_and_then_spreads_the_clients_decision(
    ranges, node, phase, contents
):
    abandon(ranges, external(Write.PREPARE, *map(add, KEYS)))
    for _ in range(2):
        await node.recover(ranges.prepared()[-1])
        await node.clean_up()
        assert (ranges.contents(), ranges.locked()) == ({}, "bkx")
    await node.commit(external(phase))
    await node.recover(ranges.prepared()[-1])
    await node.clean_up()
    assert (ranges.contents(), ranges.locked(), ranges.records()) == (contents, "", [])


class Storm:
    """Clients add to counters while calls go wrong, ranges change, and recovery is far too keen."""

    COUNTERS = b"b", b"e", b"k", b"m", b"s", b"x"

    def __init__(self, seed):
        self.random, self.cluster = Random(seed), Cluster(b"h", b"p")
        self.nodes = [Node(self.cluster) for _ in range(3)]
        self.acknowledged = []
        for node in self.nodes:
            kinds = Write, Prepare, Probe, Decide, Resolve, Forget, Settle
            node.faults = {(kind, None): self._fault for kind in kinds}

    async def _fault(self, deliver):
        random = self.random
        if random.random() < 0.1:
            self.cluster.spawn(self._deliver_late(deliver))
        return await random.choice([lost, unanswered, repeated, delayed(0.1), *[delayed(0)] * 8])(
            deliver
        )

    async def _deliver_late(self, deliver):
        with suppress(Refused, RangeChanged):
            await delayed(self.random.random())(deliver)

    async def client(self):
        for _ in range(4):
            request, outcome = write(*map(add, self.random.sample(self.COUNTERS, 3))), None
            while outcome is None:
                with suppress(Refused):
                    outcome = await self.random.choice(self.nodes).commit(request, seconds=0.2)
            self.acknowledged.append((outcome, [op.key for op in request.ops]))

    def reshape(self):
        key = bytes([self.random.choice(b"cfhlpu")])
        if self.cluster.at(key).machine.span.start != key:
            self.cluster.split(key)
        else:
            self.cluster.merge(bytes([key[0] - 1]))
        self.random.choice(self.cluster.ranges).restart()

    async def sweep(self):
        cluster, node = self.cluster, self.random.choice(self.nodes)
        found = [(holder.txn, holder.span) for holder in cluster.prepared()]
        found += [(record.txn, Span.around(record.txn.anchor)) for record in cluster.records()]
        await asyncio.sleep(0.05)
        if found:
            with suppress(Refused):
                await node.recovery.recover(*self.random.choice(found), RequestContext.lasting(0.2))
        node.coordinator.drop_finished_records()


@pytest.mark.parametrize("seed", range(8))
@in_virtual_time
async def test_every_request_is_applied_once_and_in_the_order_of_the_versions(seed):
    storm = Storm(seed)
    cluster, clients = storm.cluster, asyncio.gather(*[storm.client() for _ in range(3)])
    while not clients.done() or cluster.prepared() or cluster.records():
        storm.reshape()
        await storm.sweep()
    await clients
    await cluster.idle()

    counts = {}
    for outcome, keys in sorted(storm.acknowledged, key=lambda done: done[0].version):
        counts |= {key: b"%d" % (int(counts.get(key, 0)) + 1) for key in keys}
        assert list(values(outcome).values()) == [counts[key] for key in keys]
    assert cluster.contents() == counts
