"""Sagas on real nodes, with workers in processes of their own."""

import asyncio
import json
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack
from random import Random

import kvstore
from kvstore.saga import Choreography, Saga, Worker, testing
from tests.harness.processes import ROOT, eventually
from tests.harness.saga_workloads import Ledger, check_saga, flaky_saga


def test_1000_flaky_sagas_end_cleanly_though_workers_and_a_leader_die(new_cluster, tmp_path):
    cluster, ledger, calls = new_cluster(), Ledger(), tmp_path / "ledger"
    saga, db = flaky_saga("order", ledger, "count", Random(), seconds=0), cluster.connect()
    calls.touch()

    def await_calls(count):
        eventually(lambda: calls.read_bytes().count(b"\n") >= count, seconds=60)

    async def for_each(work):
        return await asyncio.gather(*(work(str(number)) for number in range(1000)))

    def employ():
        command = [
            sys.executable,
            "-m",
            "tests.harness.saga_worker",
            ",".join(cluster.endpoints),
            calls,
        ]
        worker = stack.enter_context(subprocess.Popen(command, cwd=ROOT))
        stack.callback(worker.kill)
        return worker

    with ExitStack() as stack:
        db.run(lambda db: for_each(lambda id: saga.start(db, id)))
        killed = employ()
        await_calls(100)
        killed.kill()
        frozen = employ()
        await_calls(400)
        frozen.send_signal(signal.SIGSTOP)
        employ()
        await_calls(700)
        cluster.kill([cluster.admin().status().system_ranges[0].leader])
        await_calls(2000)
        frozen.send_signal(signal.SIGCONT)
        records = db.run(lambda db: for_each(lambda id: saga.wait(db, id, timeout=120)))

    for method, *call in map(json.loads, calls.read_text().splitlines()):
        getattr(ledger, method)(*call)
    db.run(lambda db: for_each(lambda id: check_saga(db, records[int(id)], ledger, "count")))
    assert {record.state for record in records} == {"completed", "compensated"}
    assert any(moment.what == "interrupted" for record in records for moment in record.timeline)


def test_kvctl_shows_sagas_and_helps_a_stuck_one(cluster, db):
    saga, threads = Saga("kvctl"), set()

    @saga.step(attempts=1)
    def charge(ctx):
        threads.add(threading.current_thread().name)
        if ctx.input == "bad":
            raise ValueError("card \x1b[2J")

    @charge.compensation(attempts=1)
    def refund(ctx):
        raise ConnectionError("bank is down")

    def work_until_at_rest(*ids):
        async def work():
            async with kvstore.aio.connect(cluster.endpoints) as db:
                working = asyncio.create_task(Worker(db, [saga]).run())
                states = [(await saga.wait(db, id, timeout=30)).state for id in ids]
                working.cancel()
                await asyncio.wait([working])
                return states

        return asyncio.run(work())

    def run(*args):
        return json.loads(cluster.kvctl("--json", "saga", *args).out)

    for id in "good", "bad", "unwanted":
        db.transact(lambda tx, id=id: tx.run(lambda tx: saga.start(tx, id, id)))
    assert cluster.kvctl("saga", "cancel", "unwanted").out == "saga unwanted will be compensated\n"
    assert work_until_at_rest("good", "bad", "unwanted") == ["completed", "stuck", "compensated"]
    assert all(name.startswith("saga") for name in threads)

    assert [row["id"] for row in run("list", "--type", "kvctl", "--state", "stuck")] == ["bad"]
    assert [row["count"] for row in run("stats", "--type", "kvctl")] == [1, 1, 1]
    shown = cluster.kvctl("saga", "show", "bad").out
    assert "\x1b" not in shown and "ValueError: card" in shown and "began to compensate" in shown
    assert [cluster.kvctl("saga", "retry", id).returncode for id in ("good", "none")] == [1, 1]
    assert run("resolve", "bad", "--note", "paid back by hand")["state"] == "compensating"
    assert work_until_at_rest("bad") == ["compensated"]


def test_kvctl_lists_a_flow(cluster, db):
    async def begin(db):
        async with db.transaction() as tx:
            Choreography("kvctl").begin(tx, "flow-1", "kvctl.placed", {"n": 1})

    db.run(begin)
    assert cluster.kvctl("saga", "flow", "flow-1").out.split()[6:8] == ["published", "kvctl.placed"]


def test_a_plain_step_that_raises_stop_iteration_fails_with_that_reason(db):
    saga = Saga("search")
    saga.step(name="find", attempts=1, timeout=5)(lambda ctx: next(iter(())))
    assert "StopIteration" in db.run(lambda db: testing.run(db, saga, "1")).error
