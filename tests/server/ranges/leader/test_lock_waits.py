"""Who waits for a lock at the leader, who yields, and what ends a wait."""

import asyncio

import pytest

from kvstore.server.peers.router import NotLeader
from tests.server.ranges.group import (
    EPOCH,
    id_of,
    is_waiting,
    now,
    prepare,
    put,
    resolve,
    settle,
    soon,
    story,
    write,
)
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Decide, Record, Settle, Vote
from txn.v1.data_pb2 import Bundle, Failure

OLD, MIDDLE, YOUNG = EPOCH + 1, EPOCH + 2, EPOCH + 3


def two_transactions(first_key, second_key):
    rows = {"values": [b"", b""], "actions": [Bundle.PUT] * 2, "read_at": [0, 0]}
    return write(bundle=Bundle(keys=[first_key, second_key], size=2, members=[0, 1], **rows))


def await_release(leader, holder, seconds=9):
    return asyncio.ensure_future(
        leader.leadership.lock_waits.await_release(holder, RequestContext.lasting(seconds))
    )


@story(voters=1)
async def test_a_write_waits_outside_the_log_for_a_lock_of_any_age(group):
    leader = group[1]
    vote = await leader.submit(prepare("holder", put(b"ua"), OLD))
    start, writing = leader.last_index, leader.submit(put(b"ua", age=YOUNG))
    assert await is_waiting(writing) and leader.last_index == start
    await soon(leader.submit(put(b"ub")))
    await soon(leader.submit(resolve("holder", vote.prepared_at)))
    assert (await soon(writing)).version > vote.prepared_at


@pytest.mark.parametrize("in_one_entry", [False, True])
@pytest.mark.parametrize(
    ("name", "age", "yields"),
    [("a", YOUNG, True), ("z", OLD, False), ("z", MIDDLE, True), ("a", MIDDLE, False)],
)
@story(voters=1)
async def test_a_prepare_yields_to_an_older_holder_and_waits_for_a_younger(
    group, name, age, yields, in_one_entry
):
    leader, start = group[1], group[1].last_index
    holding = leader.submit(prepare("holder", put(b"ua"), MIDDLE))
    if not in_one_entry:
        await holding
    preparing = leader.submit(prepare(name, put(b"ua"), age))
    assert await is_waiting(preparing) != yields
    assert leader.last_index == start + 1
    await leader.submit(resolve("holder"))
    vote = await soon(preparing)
    assert vote == Vote(yielded_to=id_of("holder")) if yields else vote.prepared_at


@pytest.mark.parametrize(
    "waiter",
    [
        put(b"ua", b"ub", age=MIDDLE),
        put(b"ua", b"ub", issued_at=MIDDLE),
        prepare("waiter", put(b"ua", b"ub"), MIDDLE),
    ],
    ids=["a write with an age", "a write without", "a prepare"],
)
@story(voters=1)
async def test_younger_prepares_yield_to_a_waiter_on_all_its_keys_and_older_ones_do_not(
    group, waiter
):
    leader = group[1]
    yielded = Vote(yielded_to=id_of("waiter") if hasattr(waiter, "txn") else identity_of(waiter))
    await leader.submit(prepare("holder", put(b"ua"), YOUNG))
    waiting = leader.submit(waiter)
    await settle()
    assert await leader.submit(prepare("young", put(b"ub"), YOUNG)) == yielded
    assert await leader.submit(prepare("young", two_transactions(b"ub", b"uc"), YOUNG)) == yielded
    assert (await leader.submit(prepare("old", put(b"ub"), OLD))).prepared_at
    await leader.submit(resolve("old"))

    gone = await_release(leader, yielded.yielded_to)
    await leader.submit(resolve("holder"))
    assert await leader.submit(prepare("young", put(b"ub"), YOUNG)) == yielded
    await soon(waiting)
    await leader.submit(resolve("waiter"))
    await soon(gone)
    assert (await leader.submit(prepare("young", put(b"ub"), YOUNG))).prepared_at


@story(voters=1)
async def test_those_who_yielded_to_a_waiter_go_on_when_it_gives_up(group):
    leader, waiter = group[1], put(b"ua")
    await leader.submit(prepare("holder", put(b"ua")))
    leader.submit(waiter, RequestContext.lasting(0.1))
    await settle()
    gone = await_release(leader, identity_of(waiter))
    assert await is_waiting(gone)
    await asyncio.wait_for(gone, 0.1)


@story(voters=1)
async def test_a_repeated_prepare_gets_its_vote_although_an_older_write_waits_for_it(group):
    leader, holder = group[1], prepare("holder", put(b"ua"), YOUNG)
    vote = await leader.submit(holder)
    assert await is_waiting(leader.submit(put(b"ua", age=OLD)))
    assert await soon(leader.submit(holder)) == vote


@story(voters=1)
async def test_a_bundle_skips_its_locked_members_instead_of_waiting(group):
    leader = group[1]
    await leader.submit(prepare("holder", put(b"ua"), MIDDLE))
    outcome = await soon(leader.submit(two_transactions(b"ua", b"ub")))
    assert [bool(version) for version in outcome.versions] == [False, True]
    vote = await soon(leader.submit(prepare("bundle", two_transactions(b"ua", b"ub"), OLD)))
    assert vote.prepared_at and vote.skipped == [0]


@story(voters=1)
async def test_settling_a_request_waits_until_its_attempt_is_decided(group):
    leader, request = group[1], identity_of(put(b"ua"))
    attempt = prepare("attempt", put(b"ua"), anchor=b"ua")
    attempt.record.CopyFrom(Record(txn=attempt.txn, request=request))
    await leader.submit(attempt)
    withdrawn = Failure(code=Failure.WITHDRAWN)
    settling = leader.submit(Settle(request=request, anchor=b"ua", failure=withdrawn))
    assert await is_waiting(settling)
    await leader.submit(Decide(txn=attempt.txn))
    assert (await soon(settling)).failure == withdrawn


@pytest.mark.parametrize("waiter_is_first", [False, True])
@story(voters=1)
async def test_a_resolve_does_not_wait_for_company_while_somebody_waits_for_it(
    group, waiter_is_first
):
    leader = group[1]
    await leader.submit(prepare("holder", put(b"ua")))
    steps = [
        lambda: leader.submit(resolve("holder", versions=[0])),
        lambda: await_release(leader, id_of("holder")),
    ]
    first, second = reversed(steps) if waiter_is_first else steps
    waiting = first()
    assert await is_waiting(waiting)
    await soon(asyncio.gather(waiting, second()))


@pytest.mark.parametrize("is_external", [False, True])
@story(voters=1)
async def test_a_wait_ends_at_the_deadline_and_names_who_is_to_blame(group, is_external):
    leader, waiter = group[1], put(b"ua")
    await leader.submit(prepare("holder", put(b"ua"), anchor=b"epay", is_external=is_external))
    leader.submit(waiter)
    await settle()
    for holder in id_of("holder"), identity_of(waiter):
        began, cycles = now(), leader.peers.flushes
        with pytest.raises(Refused) as refusal:
            await await_release(leader, holder, seconds=2)
        assert now() - began == pytest.approx(2, abs=0.002)
        assert leader.peers.flushes == cycles + 1
        xa = "the prepared transaction 'pay' (see `kvctl xa list`)"
        name = xa if is_external else f"transaction {holder.hex()}"
        message = f"{name} holds a lock"
        assert refusal.value.failure == Failure(code=Failure.UNAVAILABLE, message=message)


@story(voters=1)
async def test_a_wait_ends_with_the_term(group):
    leader = group[1]
    await leader.submit(prepare("holder", put(b"ua")))
    waiting = await_release(leader, id_of("holder"))
    await settle()
    leader.replica.step_down()
    with pytest.raises(NotLeader):
        await soon(waiting)


@story(voters=1)
async def test_a_waiter_is_sent_back_when_the_lock_goes_to_another_range(group):
    leader, holder = group[1], prepare("holder", put(b"uz"))
    holder.participant.key = holder.participant.span.start = b"uz"
    await leader.submit(holder)
    writing = leader.submit(put(b"uz"))
    await settle()
    await leader.split(b"um")
    with pytest.raises(RangeChanged):
        await soon(writing)
