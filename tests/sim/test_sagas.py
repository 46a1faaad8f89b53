import asyncio
import json
import logging
from collections import Counter

import pytest

import kvstore
from kvstore.client.transactions.outbox import Tags
from kvstore.saga import (
    DEAD_TOPIC,
    Breaker,
    Choreography,
    FinalFailure,
    Saga,
    Worker,
    claims,
    diagnosis,
    flow,
    holder_of,
    operations,
    testing,
)
from kvstore.saga.worker.interrupts import Interrupts
from kvstore.server.requests.watches import Watches
from tests.harness.saga_workloads import Ledger, check_saga, flaky_saga
from tests.sim.scenario import scenario, stall_a_write


def start_worker(sim, *sagas, **options):
    """A worker in a process of its own."""
    process = sim.new_process()

    async def work():
        await Worker(sim.connect(), sagas, **options).run()

    process.spawn(work())
    return process


def scripted(calls, steps="abc", deadline=None, options=None, **behaviour):
    """Each step and compensation notes its name, and then does as `behaviour` says."""
    saga = Saga("order", deadline=deadline)

    def function(name):
        async def call(ctx):
            calls.append(name)
            return await behaviour[name](ctx) if name in behaviour else name

        return call

    for name in steps:
        step = saga.step(name=name, **{"attempts": 2, **(options or {}).get(name, {})})(
            function(name)
        )
        step.compensation(attempts=2)(function(f"undo_{name}"))
    return saga


async def fail(ctx):
    raise ConnectionError("down")


async def decline(ctx):
    raise FinalFailure("declined")


async def hang(ctx):
    await asyncio.sleep(1000)


async def outcome(sim, saga, **options):
    db = sim.connect()
    start_worker(sim, saga, **options)
    await saga.start(db, "1", {"total": 9})
    return await saga.wait(db, "1")


@pytest.mark.parametrize(
    ("b", "calls_of_b", "error"),
    [
        (fail, 2, "b failed: ConnectionError: down"),
        (decline, 1, "b failed: FinalFailure: declined"),
        (hang, 2, "b failed: TimeoutError: it took over 30 s"),
    ],
)
@scenario(nodes=1)
async def test_the_step_that_failed_is_compensated_too_and_first(sim, b, calls_of_b, error):
    record = await outcome(sim, scripted(calls := [], b=b))
    assert calls == ["a", *["b"] * calls_of_b, "undo_b", "undo_a"]
    assert (record.state, record.error) == ("compensated", error)


@scenario(nodes=1)
async def test_steps_see_the_input_earlier_results_and_one_key_on_every_attempt(sim):
    seen = []

    async def b(ctx):
        seen.append((ctx.saga_id, ctx.input, ctx.results, ctx.idempotency_key))
        return await (fail(ctx) if ctx.attempt == 1 else asyncio.sleep(0, (1, 2)))

    saga = scripted([], b=b)
    record = await outcome(sim, saga)
    assert seen[0] == seen[1] and seen[0][:3] == ("1", {"total": 9}, {"a": "a"})
    assert (record.state, record.results) == ("completed", {"a": "a", "b": [1, 2], "c": "c"})
    assert not await saga.start(sim.connect(), "1", "another input")


@scenario(nodes=1)
async def test_a_deadline_that_passes_has_the_saga_compensated(sim):
    record = await outcome(sim, scripted(calls := [], deadline=5, b=hang))
    assert calls == ["a", "b", "undo_b", "undo_a"] and record.error == "its deadline passed"
    assert 5e9 <= record.ended_at - record.started_at < 5.5e9


@scenario(nodes=1)
async def test_a_deadline_that_passed_while_no_worker_ran_is_honoured(sim):
    saga, db = scripted(calls := [], deadline=5, b=hang), sim.connect()
    first = start_worker(sim, saga)
    await saga.start(db, "1")
    await sim.until(lambda: "b" in calls)
    first.kill()
    await asyncio.sleep(20)
    start_worker(sim, saga)
    assert (await saga.wait(db, "1")).state == "compensated"
    assert calls == ["a", "b", "undo_b", "undo_a"]


@scenario(nodes=1)
async def test_cancelling_interrupts_a_step_and_never_a_compensation(sim):
    async def slow_undo(ctx):
        await asyncio.sleep(10)
        calls.append("undone")

    saga, db = scripted(calls := [], deadline=8, b=hang, undo_b=slow_undo), sim.connect()
    start_worker(sim, saga)
    await saga.start(db, "1")
    await sim.until(lambda: "b" in calls)
    await saga.cancel(db, "1")
    await sim.until(lambda: "undo_b" in calls, seconds=1)
    await saga.cancel(db, "1")
    assert (await saga.wait(db, "1")).error == "it was cancelled"
    assert calls == ["a", "b", "undo_b", "undone", "undo_a"]


@scenario(nodes=1)
async def test_after_an_irreversible_step_a_saga_only_goes_forward(sim):
    async def c(ctx):
        return await (fail(ctx) if ctx.attempt < 8 else asyncio.sleep(0))

    saga, db = (
        scripted(calls := [], deadline=1, options={"b": {"irreversible": True}}, c=c),
        sim.connect(),
    )
    ending = asyncio.ensure_future(outcome(sim, saga))
    await sim.until(lambda: "c" in calls)
    with pytest.raises(kvstore.ConditionFailed, match="irreversible"):
        await saga.cancel(db, "1")
    assert (await ending).state == "completed" and calls == ["a", "b", *"c" * 8]


@pytest.mark.parametrize(("b", "state"), [(decline, "compensated"), (hang, "stuck")])
@scenario(nodes=1)
async def test_an_irreversible_step_is_compensated_only_if_it_surely_failed(sim, b, state):
    saga = scripted([], options={"b": {"irreversible": True}}, b=b)
    assert (await outcome(sim, saga)).state == state


@scenario(nodes=1)
async def test_a_stuck_saga_is_announced_keeps_its_locks_and_waits_for_an_operator(sim):
    saga, db, alerts = scripted(calls := [], c=decline, undo_b=fail), sim.connect(), []

    async def on_stuck(record):
        alerts.append(record.error)

    start_worker(sim, saga, on_stuck=on_stuck)
    await saga.start(db, "1", locks=["acct"])
    record = await saga.wait(db, "1")
    notice = json.loads((await anext(db.subscribe(DEAD_TOPIC, "pager"))).payload)
    await asyncio.sleep(60)
    assert record.state == "stuck" and alerts == [record.error] == [notice["error"]]
    assert await holder_of(db, "acct") == "1" and "undo_a" not in calls

    await operations.retry(db, "order", "1")
    assert (await saga.wait(db, "1")).state == "stuck" and calls.count("undo_b") == 4
    await operations.resolve(db, "order", "1", "refunded by hand")
    assert (await saga.wait(db, "1")).state == "compensated"
    assert calls[-2:] == ["undo_b", "undo_a"] and await holder_of(db, "acct") is None


@scenario(nodes=1)
async def test_sagas_that_share_a_resource_run_one_at_a_time_and_hold_up_no_other(sim):
    inside, most = Counter(), Counter()

    async def a(ctx):
        inside.update(ctx.input)
        most.update(inside - most)
        await asyncio.sleep(1)

    async def b(ctx):
        inside.subtract(ctx.input)

    saga, db = scripted([], "ab", a=a, b=b), sim.connect()
    start_worker(sim, saga, concurrency=2), start_worker(sim, saga, concurrency=2)
    for number in range(12):
        await saga.start(db, str(number), locks := ["xy", "yz", "zx"][number % 3], locks=[*locks])
    await saga.start(db, "free", "")
    await saga.wait(db, "free", timeout=3)
    for number in range(12):
        assert (await saga.wait(db, str(number))).state == "completed"
    assert most == dict.fromkeys("xyz", 1)


@scenario()
async def test_a_frozen_worker_is_replaced_within_15_seconds_and_records_nothing_more(sim):
    saga, db, begun = Saga("order"), sim.connect(), []

    @saga.step(transactional=True)
    async def count(ctx):
        begun.append(sim.loop.time())
        ctx.tx.add("count", number := len(begun))
        await asyncio.sleep(1)
        return number

    frozen = start_worker(sim, saga)
    await saga.start(db, "1")
    await sim.until(lambda: begun)
    frozen.pause()
    start_worker(sim, saga)
    await sim.until(lambda: len(begun) == 2)
    frozen.resume()
    assert (await saga.wait(db, "1")).results == {"count": 2}
    await asyncio.sleep(5)
    assert begun[1] - begun[0] < 15 and await db.get("count") == b"2"


@scenario(nodes=1)
async def test_an_open_breaker_spares_a_service_and_uses_up_no_attempts(sim):
    async def a(ctx):
        if sim.loop.time() < 20:
            await fail(ctx)

    options = {"a": {"attempts": 4, "breaker": Breaker(failures=3, pause=10)}}
    saga, db = scripted(calls := [], "a", options=options, a=a), sim.connect()
    start_worker(sim, saga, concurrency=1)
    for number in range(20):
        await saga.start(db, str(number))
    await asyncio.sleep(15)
    assert len(calls) <= 6
    assert {(await saga.wait(db, str(number))).state for number in range(20)} == {"completed"}


@pytest.mark.parametrize("steps", ["acb", "ab"], ids=["a new step", "a compensation gone"])
@scenario(nodes=1)
async def test_a_worker_with_other_steps_refuses_a_saga_and_the_old_one_runs_it(sim, steps):
    old, new, db = scripted([], "ab"), scripted(calls := [], steps), sim.connect()
    new.steps[0].undo = None
    await old.start(db, "1")
    start_worker(sim, new)
    await asyncio.sleep(5)
    refusal = (await old.get(db, "1")).timeline[-1]
    assert "started with the steps ['a', 'b'] with compensations for ['a', 'b']," in refusal.detail
    start_worker(sim, old)
    assert (await old.wait(db, "1")).state == "completed" and calls == []


@scenario(nodes=1)
async def test_a_saga_starts_only_if_its_transaction_commits_and_goes_after_its_retention(sim):
    saga, db = Saga("order", retention=10), sim.connect()
    saga.steps[:] = scripted([], "a").steps
    start_worker(sim, saga)
    tx = db.transaction()
    assert await saga.start(tx, "1")
    await tx.rollback()
    assert await saga.get(db, "1") is None
    assert await db.transact(saga.start, "1")
    await saga.wait(db, "1")
    await asyncio.sleep(11)
    assert await saga.get(db, "1") is None


@scenario(nodes=1)
async def test_the_test_helper_injects_faults_at_each_step_and_compensation(sim):
    saga, db, states = scripted(calls := [], "ab"), sim.connect(), {}
    for fault in testing.faults(saga):
        calls.clear()
        record = await testing.run(db, saga, "1", fault=fault)
        states[fault] = record.state, " ".join(calls)
    assert len(states) == 16
    assert states["b", "fail", "before", False] == ("compensated", "a undo_b undo_a")
    assert states["a", "crash", "after", False] == ("completed", "a a b")
    assert states["a", "crash", "after", True] == ("compensated", "a undo_b undo_a undo_a")
    assert states["b", "fail", "after", True] == ("stuck", "a undo_b undo_b")


@scenario(nodes=1)
async def test_a_choreography_reacts_once_and_its_flow_can_be_listed(sim):
    orders, db = Choreography("orders"), sim.connect()

    @orders.on("placed")
    async def reserve(event):
        event.tx.add("stock", -event.payload["count"])
        event.publish("reserved")
        if event.attempt == 1:
            raise ConnectionError("down")

    async with db.transaction() as tx:
        orders.begin(tx, "order-1", "placed", {"count": 2})
    running = asyncio.gather(orders.run(db), orders.run(sim.connect()))
    await asyncio.sleep(3)
    assert await db.get("stock") == b"-2" and not running.done()
    assert [event[1:4] for event in await flow(db, "order-1")] == [
        ("published", "placed", ""),
        ("failed", "placed", "orders.reserve"),
        ("handled", "placed", "orders.reserve"),
        ("published", "reserved", "orders.reserve"),
    ]


@scenario()
async def test_1000_flaky_sagas_end_cleanly_though_workers_and_a_leader_die(sim):
    ledger, db = Ledger(), sim.connect()
    saga = flaky_saga("order", ledger, "count", sim.new_random(), seconds=0.2)
    killed, frozen, _ = (start_worker(sim, saga) for _ in range(3))
    await asyncio.gather(*(saga.start(db, str(number)) for number in range(1000)))
    await asyncio.sleep(0.5)
    killed.kill(), frozen.pause()
    next(m for m in sim.serving() if m.node.replicas[0].leadership).crash()
    await asyncio.sleep(13)
    frozen.resume()
    records = [await saga.wait(db, str(number)) for number in range(1000)]
    await asyncio.gather(*(check_saga(db, record, ledger, "count") for record in records))
    assert {record.state for record in records} == {"completed", "compensated"}
    assert any(moment.what == "interrupted" for record in records for moment in record.timeline)


@scenario(nodes=1)
async def test_a_cancellation_that_was_accepted_stops_an_irreversible_transaction(sim, monkeypatch):
    monkeypatch.setattr(Interrupts, "interrupt", lambda _: None)  # it comes too late
    saga, db = Saga("order"), sim.connect()

    @saga.step(transactional=True, irreversible=True)
    async def pay_out(ctx):
        ctx.tx.add("paid", 1)
        await saga.cancel(db, "1")

    assert (await outcome(sim, saga)).state == "compensated" and await db.get("paid") is None


@scenario(nodes=1)
async def test_waiters_block_neither_the_holder_of_their_lock_nor_a_lock_they_lack(
    sim, monkeypatch
):
    monkeypatch.setattr("kvstore.saga.worker.resources._MOST_CLAIMS", 5)

    async def fail_for_the_holder(ctx):
        if ctx.saga_id == "holder":
            await fail(ctx)

    saga, db = scripted([], "a", a=fail_for_the_holder, undo_a=fail), sim.connect()
    start_worker(sim, saga)
    await saga.start(db, "holder", locks=["y"])
    assert (await saga.wait(db, "holder")).state == "stuck"
    for number in range(8):
        await saga.start(db, str(number), locks=["x", "y"])
    await saga.start(db, "only x", locks=["x"])
    await saga.wait(db, "only x", timeout=30)
    await operations.resolve(db, "order", "holder")
    for number in range(8):
        assert (await saga.wait(db, str(number), timeout=30)).state == "completed"


@pytest.mark.parametrize(
    "options", [{"backoff": None}, {"breaker": False}, {"attempts": 0}, {"timeout": "1s"}]
)
def test_bad_step_options_are_refused_where_the_step_is_defined(options):
    with pytest.raises(kvstore.InvalidRequest):
        Saga("order").step(**options)(fail)


@scenario(nodes=1)
async def test_a_ticket_cannot_have_a_saga_of_another_type_run(sim):
    db, mail, pay = sim.connect(), Saga("mail"), Saga("pay")
    for saga in mail, pay:
        saga.step(name="send")(asyncio.sleep)
    await pay.start(db, "17")
    await db.records.write(claims.ticket(claims.queue_of("mail"), b"pay\x0017", Tags(sim.random)))
    working = asyncio.create_task(Worker(db, [mail]).run())
    await asyncio.sleep(3)
    assert working.cancel() and (await operations.get(db, "pay", "17")).turn == 0


@pytest.mark.parametrize("can_close", [True, False])
@scenario()
async def test_a_wait_sees_an_ending_that_was_in_flight_when_it_began(sim, monkeypatch, can_close):
    if not can_close:  # as can happen at a node of the first release
        monkeypatch.setattr(Watches, "_find_start", lambda _, span, now, ctx: asyncio.sleep(0, now))
    db, saga, may_end = sim.connect(), Saga("order"), asyncio.Event()

    @saga.step
    async def ship(ctx):
        await may_end.wait()

    async def end():
        may_end.set()

    working = asyncio.create_task(Worker(db, [saga]).run())
    await saga.start(db, "1")
    await asyncio.sleep(1)
    await stall_a_write(sim, end())
    assert (await saga.wait(db, "1", timeout=5)).state == "completed"
    working.cancel()


@pytest.fixture
def log(caplog, monkeypatch):
    """A simulation keeps the log from the root logger, where `caplog` listens."""
    monkeypatch.setattr(logging.getLogger("kvstore.saga"), "handlers", [caplog.handler])
    return caplog


@scenario(nodes=1)
async def test_a_failure_is_logged_with_the_line_that_it_came_from(sim, log):
    async def look_up(ctx):
        return ctx.input["price"]

    await outcome(sim, scripted([], b=look_up, undo_b=hang))
    assert "order saga '1': attempt 2 of b failed: KeyError: 'price'" in log.text
    assert "attempt 1 of the compensation of b failed: TimeoutError" in log.text
    assert 'ctx.input["price"]' in log.text and "asyncio.sleep(1000)" in log.text


@scenario(nodes=1)
async def test_a_handlers_failure_is_logged_with_the_line_that_it_came_from(sim, log):
    orders, db = Choreography("orders"), sim.connect()

    @orders.on("placed", attempts=1)
    async def charge(event):
        return event.payload["price"]

    async with db.transaction() as tx:
        orders.begin(tx, "1", "placed", {})
    running = asyncio.create_task(orders.run(db))
    await asyncio.sleep(5)
    assert running.cancel() and 'event.payload["price"]' in log.text


async def reason(db, id):
    await asyncio.sleep(2)
    return await diagnosis.waits_for(db, await operations.get(db, "order", id))


@scenario(nodes=1)
async def test_a_saga_says_that_it_waits_for_a_worker_or_for_its_step(sim):
    saga, db = scripted([], options={"b": {"timeout": 500}}, b=hang), sim.connect()
    await saga.start(db, "1")
    assert await reason(db, "1") == "for a worker; none is running for 'order' sagas"
    start_worker(sim, scripted([], "ab"))
    assert (await reason(db, "1")).startswith("for another worker; it was started with the steps")
    start_worker(sim, saga, concurrency=1)
    assert await reason(db, "1") == "for attempt 1 of b to return"


@scenario(nodes=1)
async def test_a_saga_says_that_workers_are_busy_held_up_or_dead(sim):
    saga, db = scripted([], options={"a": {"timeout": 500}}, a=hang), sim.connect()
    worker = start_worker(sim, saga, concurrency=1)
    for id in "12":
        await saga.start(db, id)
        await asyncio.sleep(1)
    assert (await reason(db, "2")).endswith("from the queue; they may all be busy")
    async with db.transaction() as tx:
        await saga.start(tx, "3")
        await tx.prepare("forgotten")
    assert (await reason(db, "2")).endswith("held up by the prepared transaction 'forgotten'")
    await db.rollback_prepared("forgotten")
    worker.pause()
    await asyncio.sleep(15)
    after_its_lease = await reason(db, "1")
    worker.resume()
    assert "none is running" in after_its_lease


@scenario(nodes=1)
async def test_a_saga_names_the_holder_of_the_lock_that_it_waits_for(sim):
    saga, db = scripted([], a=decline, undo_a=fail), sim.connect()
    start_worker(sim, saga)
    await saga.start(db, "1", locks=["acct"])
    await saga.wait(db, "1")
    await saga.start(db, "2", locks=["free", "acct"])
    expected = "for the lock 'acct', which the order saga '1' holds; that one is stuck"
    assert [await reason(db, id) for id in "12"] == [None, expected]


@scenario(nodes=1)
async def test_a_saga_says_that_it_waits_out_a_backoff_or_a_breaker(sim):
    options = {"a": {"attempts": 9, "backoff": 10, "breaker": Breaker(failures=1, pause=100)}}
    saga, db = scripted([], options=options, a=fail), sim.connect()
    start_worker(sim, saga)
    await saga.start(db, "1")
    assert (await reason(db, "1")).startswith("for attempt 2 of a to begin at ")
    await asyncio.sleep(10)
    assert await reason(db, "1") == "for the breaker of a, which is open"
