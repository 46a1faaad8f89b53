import asyncio

import pytest

import kvstore
from kvstore import Add, Put
from kvstore.protocol.keyspace import USER
from kvstore.v1.kv_pb2 import GetRequest, RecheckRequest
from tests.sim.scenario import cut, leader_state, record_calls, restart, scenario, serve
from txn.context import RequestContext
from txn.v1.data_pb2 import Failure, Op, Reads, Span, Write


def write_of(sim, *ops):
    return Write(ops=ops, issued_at=sim.machines[1].wall_ns(), nonce=sim.random.randbytes(16))


def add(key, amount, minimum=None):
    return Op(key=key, add=Op.Add(amount=str(amount), minimum=minimum))


def is_clean(sim):
    states = [leader_state(sim, key) for key in (b"ann", b"zoe") if sim.leader_of(key)]
    return len(states) == 2 and not any(state.locks.holders or state.records for state in states)


@scenario()
async def test_a_prepared_transfer_commits_although_its_coordinator_died(sim):
    await sim.place(ann=1, zoe=2)
    serve(sim, 1, "commit", write_of(sim, add(b"ann", -30), add(b"zoe", 30)))
    while not all(leader_state(sim, key).locks.holders for key in (b"ann", b"zoe")):
        await asyncio.sleep(0.0001)
    sim.machines[1].crash(power_cut=True)
    assert await sim.connect(2, 3, timeout=3).get_many(["ann", "zoe"]) == [b"-30", b"30"]
    await sim.until(lambda: is_clean(sim))


@scenario()
async def test_a_half_prepared_transfer_aborts_and_its_late_prepare_cannot_revive_it(sim):
    await sim.place(ann=1, zoe=2)
    prepares = record_calls(sim, "prepare")
    cut(sim, 1, 2)
    serve(sim, 1, "commit", write_of(sim, add(b"ann", -30), add(b"zoe", 30)))
    await sim.until(lambda: leader_state(sim, b"ann").records)
    await asyncio.sleep(0.2)
    sim.machines[1].crash()
    await sim.until(lambda: is_clean(sim))  # even the record is gone

    leadership = sim.replicas_of(b"zoe")[sim.leader_of(b"zoe")].leadership
    late = await sim.machines[2].process.spawn(
        leadership.submit(prepares[0].prepare, RequestContext.lasting(1))
    )
    assert late.prepared_at == 0
    assert await sim.connect(2).get_many(["ann", "zoe"]) == [None, None]


@scenario()
async def test_a_repeated_prepare_does_not_apply_a_finished_transaction_again(sim):
    await sim.place(ann=1, zoe=2)
    prepares, db = record_calls(sim, "prepare"), sim.connect(1)
    await db.atomic(Add("ann", -30), Add("zoe", 30))
    await sim.until(lambda: is_clean(sim))
    leadership = sim.replicas_of(b"zoe")[2].leadership
    await sim.machines[2].process.spawn(
        leadership.submit(prepares[0].prepare, RequestContext.lasting(1))
    )
    assert is_clean(sim)
    assert await db.get("zoe") == b"30"


@pytest.mark.parametrize("others", [[], [add(b"zoe", 1)]], ids=["one range", "two ranges"])
@scenario()
async def test_a_failed_condition_stays_failed_for_a_late_copy_of_its_request(sim, others):
    await sim.place(ann=1)
    write = write_of(sim, *others, add(b"ann", -1, minimum="0"))
    assert (await serve(sim, 1, "commit", write)).failure.code == Failure.CONDITION_FAILED
    await sim.connect().put("ann", "5")
    await restart(sim, 1, 2, 3)
    assert (await serve(sim, 2, "commit", write, 5)).failure.code == Failure.CONDITION_FAILED
    assert await sim.connect().get_many(["ann", "zoe"]) == [b"5", None]


@scenario()
async def test_a_condition_counts_as_a_read_whether_it_holds_or_fails(sim):
    await sim.place(ann=1, zoe=2)
    db = sim.connect(3)
    cut(sim, 2, 1)  # the vote is lost, so the check below stays prepared
    checked = asyncio.ensure_future(
        sim.connect(1).atomic(Put("ann", "1"), kvstore.Check("zoe", version=0))
    )
    await sim.until(lambda: leader_state(sim, b"zoe").locks.is_held(USER + b"zoe"))
    overwrite = asyncio.ensure_future(db.put("zoe", "1"))
    await asyncio.sleep(0.3)
    assert not overwrite.done()
    sim.network.cut.clear()
    await overwrite
    try:
        assert (await checked).version < overwrite.result()
    except kvstore.ConditionFailed:
        assert await db.get("ann") is None
    with pytest.raises(kvstore.ConditionFailed, match=f"at version {overwrite.result()}"):
        await db.put("zoe", "2", if_version=0)
    assert await db.delete("zoe") > overwrite.result()


@scenario()
async def test_no_leader_is_never_the_answer_for_a_write_that_was_applied(sim):
    await sim.place(ann=1)
    db = sim.connect(1)
    await db.put("ann", "0")
    cut(sim, 2, 1)
    cut(sim, 3, 1)  # the followers get the entry, but its leader never learns so
    for other in 2, 3:
        sim.network.cut.add(("test", f"node {other}"))
    with pytest.raises(kvstore.OutcomeUnknown) as unknown:
        await db.add("ann", 1, timeout=5)
    sim.network.cut.clear()
    assert await unknown.value.resolve() is True
    assert await db.get("ann") == b"1"


@scenario(history=1)
async def test_an_outcome_too_old_to_be_remembered_stays_unknown(sim):
    await sim.place(ann=1)
    db = sim.connect(1)
    await db.get("ann")
    sim.network.cut.add(("node 1", "test"))
    with pytest.raises(kvstore.OutcomeUnknown) as unknown:
        await db.add("ann", 1, timeout=0.5)
    sim.network.cut.clear()
    await asyncio.sleep(61)
    with pytest.raises(kvstore.OutcomeUnknown, match="too old"):
        await unknown.value.resolve()
    assert await db.add("ann", 1) == 2


@scenario()
async def test_a_paused_leader_does_not_serve_a_read_from_its_old_term(sim):
    await sim.place(ann=1)
    db = sim.connect(2, 3)
    await db.put("ann", "old")
    sim.machines[1].process.pause()
    await db.put("ann", "new")
    sim.isolate(1)
    reading = serve(sim, 1, "get", GetRequest(keys=[b"ann"]))
    sim.machines[1].process.resume()
    assert (await reading).code == Failure.UNAVAILABLE


@scenario()
async def test_a_writer_is_not_starved_by_transactions_that_keep_reading_its_key(sim):
    await sim.place(ann=1, max=2, zoe=3)
    db, stop = sim.connect(), False

    async def keep_reading(n):
        while not stop:
            await db.atomic(Put(f"zoe/{n}", ""), kvstore.Get("ann"))

    readers = asyncio.gather(*map(keep_reading, range(12)))
    await asyncio.sleep(0.2)
    await db.put("ann", "written", timeout=0.5)
    stop = True
    await readers


@scenario(replicas=1)
async def test_transactions_do_not_fail_for_sharing_a_bundle_with_one_on_a_dead_range(sim):
    await sim.place(ann=1, max=2, zoe=3)
    db = sim.connect(1, timeout=2)
    await db.get("ann")
    sim.machines[3].crash()
    await asyncio.sleep(0.5)

    async def write(tx, *keys):
        for key in keys:
            tx.put(key, "v")

    pairs = ("a1", "z1"), ("a2", "m2"), ("m3", "a3")
    endings = await asyncio.gather(*(db.transact(write, *p) for p in pairs), return_exceptions=True)
    assert [type(ending) for ending in endings] == [kvstore.Unavailable, type(None), type(None)]


@scenario(nodes=1)
async def test_a_recheck_from_an_impossible_version_is_invalid(sim):
    await sim.connect().atomic(*(Put(f"a/{n}", "") for n in range(1100)))
    request = RecheckRequest(reads=Reads(version=2**64 - 1, spans=[Span()]))
    assert (await serve(sim, 1, "recheck", request)).code == Failure.INVALID_REQUEST
