"""A commit over several ranges, as its own coordinator sees it through."""

import asyncio

import pytest

from tests.txn.cluster import CALL_SECONDS, Node, delayed, in_virtual_time, lost, repeated
from tests.txn.commands import (
    PUT,
    Attempt,
    add,
    bundle,
    check,
    delete_range,
    external,
    get,
    put,
    read,
    row,
    values,
    write,
)
from txn import limits
from txn.context import RequestContext
from txn.coordinator import gather, tally
from txn.errors import Refused
from txn.v1.commands_pb2 import Decide, Forget, Prepare, Probe, Resolve, Settle, Vote
from txn.v1.data_pb2 import Failure, Outcome, Result, Write


def transfer(**fields):
    return write(add(b"b", -1), add(b"x", 1), **fields)


MOVED = {b"b": b"-1", b"x": b"1"}


@in_virtual_time
async def test_a_write_within_one_range_takes_one_call(ranges, node):
    assert (await node.commit(write(put(b"b"), put(b"c")))).version
    await node.clean_up()
    assert (node.take_counts(), ranges.contents().keys()) == ({Write: 1}, {b"b", b"c"})


@in_virtual_time
async def test_a_commit_is_answered_after_one_round_at_the_highest_prepare_time(ranges, node):
    ranges.at(b"k").put(49, b"k", b"read")
    outcome = await node.commit(write(add(b"x", 1), add(b"b", -1), get(b"k"), add(b"x", 0)))
    assert node.take_counts() == {Prepare: 3}
    assert node.ctx.seconds_left == pytest.approx(1 - CALL_SECONDS, abs=CALL_SECONDS / 2)
    assert outcome.version == 50
    assert list(values(outcome).items()) == [(0, b"1"), (1, b"-1"), (2, b"read"), (3, b"1")]

    await node.clean_up()
    assert node.take_counts() == {Decide: 1, Resolve: 2, Forget: 1}
    assert [ranges.at(key).stored(key) for key in MOVED] == [(b"-1", 50, 0), (b"1", 50, 0)]
    assert (ranges.locked(), ranges.records(), node.ctx.in_doubt) == ("", [], False)


@in_virtual_time
async def test_records_are_dropped_once_and_with_one_call_for_each_range(ranges, node):
    for anchor in b"b", b"c", b"k":
        await node.commit(write(put(anchor), put(b"x" + anchor)))
    await node.clean_up()
    await node.clean_up()
    assert (node.take_counts()[Forget], ranges.records()) == (2, [])


@in_virtual_time
async def test_a_range_deletion_counts_the_keys_of_every_range(ranges, node):
    await node.commit(write(*map(put, [b"b", b"c", b"k", b"x", b"y", b"z"])))
    outcome = await node.commit(write(get(b"z"), delete_range(b"c", b"z")))
    await node.clean_up()
    assert outcome.results == [Result(op=0, value=b"v"), Result(op=1, deleted=4)]
    assert ranges.contents().keys() == {b"b", b"z"}


@in_virtual_time
async def test_a_member_of_a_bundle_commits_only_if_every_range_admits_it(ranges, node):
    ranges.at(b"x").do(Attempt(write(put(b"a"), put(b"y"))).prepare(b"y"), at=9)
    members = [[row(PUT, b"b" + key), row(PUT, key)] for key in (b"x", b"y", b"z")]
    assert await node.commit(bundle(*members)) == Outcome(version=13, versions=[10, 0, 12])
    await node.clean_up()
    versions = {key: ranges.at(key).stored(key)[1] for key in ranges.contents()}
    assert versions == {b"bx": 10, b"x": 10, b"bz": 12, b"z": 12}


@in_virtual_time
async def test_one_no_aborts_everywhere_and_is_the_outcome_for_good(ranges, node):
    request = write(put(b"b"), put(b"k"), check(b"x", alive=True))
    outcome = await node.commit(request)
    assert (outcome.failure.code, outcome.failure.key) == (Failure.CONDITION_FAILED, b"x")
    assert (ranges.locked(), ranges.records(), node.ctx.in_doubt) == ("", [], False)
    await node.clean_up()
    assert node.take_counts() == {Prepare: 3, Decide: 1, Resolve: 2, Settle: 1}

    await node.commit(write(put(b"x")))
    assert await node.commit(request) == outcome
    assert ranges.contents() == {b"x": b"v"}


@in_virtual_time
async def test_a_conflict_is_reported_ahead_of_the_failures_that_it_may_have_caused(ranges, node):
    ranges.at(b"x").put(5, b"x")
    outcome = await node.commit(write(add(b"b", -1, minimum="0"), put(b"k"), reads=read(4, b"x")))
    assert outcome.failure.code == Failure.CONFLICT


@in_virtual_time
async def test_a_request_is_applied_once_however_many_nodes_and_calls_carry_it(ranges, node):
    node.faults = {(kind, None): repeated for kind in (Prepare, Decide, Resolve, Settle, Forget)}
    request = transfer()
    first, second = await asyncio.gather(node.commit(request), Node(ranges).commit(request))
    await node.clean_up()
    assert first.version and first == second == await node.commit(request)
    assert (ranges.contents(), ranges.locked()) == (MOVED, "")


@pytest.mark.parametrize("ops", [[b"b", b"f"], [b"b", b"f", b"x"]], ids=["one range", "two"])
@in_virtual_time
async def test_a_write_that_was_cut_by_old_routes_is_cut_again(ranges, node, ops):
    ranges.split(b"d")
    assert (await node.commit(write(*map(add, ops)))).version
    await node.clean_up()
    assert (ranges.contents(), ranges.locked()) == (dict.fromkeys(ops, b"1"), "")


@in_virtual_time
async def test_a_commit_reaches_every_piece_of_a_range_that_split_after_it_prepared(ranges, node):
    keys = b"c", b"a", b"e", b"q", b"t", b"x"
    await node.commit(write(*map(put, keys)))
    for key in b"b", b"d", b"r", b"u":
        ranges.split(key)
    await node.clean_up()
    assert (ranges.contents(), ranges.locked()) == (dict.fromkeys(keys, b"v"), "")


@in_virtual_time
async def test_a_participant_that_the_anchors_range_has_absorbed_needs_no_call(ranges, node):
    await node.commit(write(put(b"b"), put(b"k")))
    ranges.merge(b"b")
    await node.clean_up()
    assert node.take_counts() == {Prepare: 2, Decide: 1, Forget: 1}
    assert ranges.contents().keys() == {b"b", b"k"}


def lock(ranges, key, age):
    """Returns the function that unlocks it."""
    holder = Attempt(write(put(b"a"), put(key)), age=age)
    ranges.at(key).do(holder.prepare(key))
    return lambda: ranges.at(key).do(holder.resolve(0, key))


@pytest.mark.parametrize("age", [{"issued_at": 6}, {"issued_at": 1, "age": 6}])
@in_virtual_time
async def test_a_younger_commit_lets_go_of_its_locks_while_it_waits(ranges, node, age):
    unlock, commit = lock(ranges, b"x", age=5), ranges.spawn(node.commit(transfer(**age)))
    await asyncio.sleep(0.5)
    assert (ranges.locked(), node.take_counts()[Prepare]) == ("x", 2)
    unlock()
    assert (await commit).version
    await node.clean_up()
    assert (ranges.contents(), node.take_counts()[Prepare]) == (MOVED, 2)


@pytest.mark.parametrize("age", [{"issued_at": 4}, {"issued_at": 9, "age": 4}])
@in_virtual_time
async def test_an_older_commit_keeps_its_locks_while_it_waits(ranges, node, age):
    unlock, commit = lock(ranges, b"x", age=5), ranges.spawn(node.commit(transfer(**age)))
    await asyncio.sleep(0.5)
    assert ranges.locked() == "bx"
    unlock()
    assert (await commit).version
    await node.clean_up()
    assert node.take_counts()[Prepare] == 2


@in_virtual_time
async def test_a_commit_waits_only_at_the_ranges_where_it_yielded(ranges, node, monkeypatch):
    unlock, waits = lock(ranges, b"x", age=0), []

    async def await_release(key, txn_id, ctx):
        waits.append(key)
        unlock()

    monkeypatch.setattr(node, "await_release", await_release)
    await node.commit(transfer(age=1))
    await node.clean_up()
    assert waits == [b"x"]


@in_virtual_time
async def test_a_commit_that_keeps_being_rejected_gives_up_at_its_deadline(ranges, node):
    async def turned_away(deliver):
        return Vote()

    node.faults[Prepare, b"x"] = turned_away
    with pytest.raises(Refused, match="kept its keys locked") as refused:
        await node.commit(transfer(), seconds=0.2)
    assert -4 * CALL_SECONDS < node.ctx.seconds_left <= 0
    assert (refused.value.failure.code, node.ctx.in_doubt) == (Failure.UNAVAILABLE, False)
    assert (ranges.contents(), ranges.locked()) == ({}, "")


@pytest.mark.parametrize("code", [Failure.UNAVAILABLE, Failure.STORAGE_FULL])
@in_virtual_time
async def test_a_passing_trouble_is_no_outcome_so_the_request_can_be_sent_again(ranges, node, code):
    async def refusing(deliver):
        raise Refused(code, "not now", b"x")

    node.faults[Prepare, b"x"], request = refusing, transfer()
    with pytest.raises(Refused, match=r"^not now$") as refused:
        await node.commit(request)
    assert refused.value.failure == Failure(code=code, message="not now", key=b"x")
    node.faults.clear()
    assert (await node.commit(request)).version
    await node.clean_up()
    assert ranges.contents() == MOVED


@pytest.mark.parametrize("was_in_doubt", [False, True])
@in_virtual_time
async def test_an_abort_ends_the_doubt_about_its_own_attempt_only(ranges, node, was_in_doubt):
    node.faults[Prepare, b"x"] = node.faults[Resolve, b"x"] = lost
    ctx = RequestContext.lasting(0.1)
    ctx.in_doubt = was_in_doubt
    with pytest.raises(Refused, match="no leader"):
        await node.coordinator.commit(transfer(), ctx)
    assert (ctx.in_doubt, ranges.locked(), ranges.records()) == (was_in_doubt, "", [])


@in_virtual_time
async def test_an_abort_that_cannot_reach_the_record_leaves_doubt(node):
    node.faults[Prepare, b"x"] = node.faults[Decide, None] = lost
    with pytest.raises(Refused):
        await node.commit(transfer(), seconds=0.1)
    assert node.ctx.in_doubt


@in_virtual_time
async def test_an_xa_prepare_is_answered_once_its_record_is_held_even_in_one_range(ranges, node):
    node.faults[Decide, None] = delayed(0.5)
    prepared = await node.commit(external(Write.PREPARE, add(b"b")))
    assert values(prepared) == {0: b"", 1: b"1"}
    assert [record.held_at for record in ranges.records()] == [prepared.version]
    await node.clean_up()
    assert (ranges.contents(), ranges.locked()) == ({}, "b")
    assert (await node.commit(external(Write.COMMIT))).version == prepared.version
    assert node.take_counts() == {Prepare: 1, Decide: 1, Write: 1}


@in_virtual_time
async def test_an_xa_prepare_whose_record_cannot_be_held_leaves_doubt(ranges, node):
    node.faults[Decide, None] = lost
    with pytest.raises(Refused):
        await node.commit(external(Write.PREPARE, add(b"x")), seconds=0.1)
    assert node.ctx.in_doubt
    node.faults.clear()
    await node.recover(ranges.prepared()[0])
    assert (node.take_counts()[Probe], len(ranges.at(b"e").machine.records.held())) == (2, 1)


@pytest.mark.parametrize("excess", [0, 1])
@pytest.mark.parametrize(
    ("limit", "result"),
    [
        ("RANGE_DELETES", lambda op, size: Result(op=op, deleted=size)),
        ("RESULT_BYTES", lambda op, size: Result(op=op, value=bytes(size))),
    ],
)
def test_limits_hold_for_all_ranges_together(limit, result, excess, monkeypatch):
    monkeypatch.setattr(limits, limit, 10)
    votes = [Vote(prepared_at=7, results=[result(op, 5 + op * excess)]) for op in (0, 1)]
    outcome = tally(votes)
    assert (outcome.version, outcome.failure.code) == (
        (0, Failure.INVALID_REQUEST) if excess else (7, 0)
    )


async def _after(seconds, ended, error=None):
    await asyncio.sleep(seconds)
    ended.append(seconds)
    if error:
        raise error
    return seconds


@in_virtual_time
async def test_gathered_calls_run_at_once_and_answer_in_order():
    ended = []
    assert await gather([_after(seconds, ended) for seconds in (3, 1, 2)]) == [3, 1, 2]
    assert (ended, await gather([])) == ([1, 2, 3], [])


@in_virtual_time
async def test_a_gathered_call_that_fails_is_reported_when_the_others_have_ended():
    ended = []
    with pytest.raises(KeyError):
        await gather([_after(1, ended, KeyError), _after(2, ended, OSError), _after(3, ended)])
    assert ended == [1, 2, 3]


@in_virtual_time
async def test_gathered_calls_are_cancelled_with_their_caller():
    ended = []
    caller = asyncio.create_task(gather([_after(2, ended), _after(3, ended)]))
    await asyncio.sleep(1)
    caller.cancel()
    await asyncio.sleep(5)
    assert (caller.cancelled(), ended) == (True, [])
