"""A client among event loops: several of them, cancellation, and the loop behind `run`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
import uvloop

import kvstore
from kvstore.saga import Saga, Worker
from tests.harness.isolation import isolated


def test_an_asyncio_client_serves_one_loop_after_another(cluster):
    db = kvstore.aio.connect(cluster.endpoints)

    async def increment(tx):
        tx.put("count", str(int(await tx.get("count", for_update=True)) + 1))

    async def main():
        await db.add("count", 1)
        async with db.lock("loops"):
            await db.transact(increment)
        return await db.get("count")

    assert [run(main()) for run in (asyncio.run, asyncio.run, uvloop.run)] == [b"2", b"4", b"6"]
    asyncio.run(db.close())


def test_an_asyncio_client_serves_the_loops_of_several_threads_at_once(cluster):
    db = kvstore.aio.connect(cluster.endpoints)

    async def add():
        return await asyncio.gather(*(db.add("count", 1) for _ in range(25)))

    with ThreadPoolExecutor(4) as threads:
        sums = threads.map(lambda _: asyncio.run(add()), range(4))
        assert sorted(sum for some in sums for sum in some) == [*range(1, 101)]


def test_an_asyncio_client_outlives_the_cancelling_of_all_tasks_on_its_loop(cluster):
    async def main():
        async with kvstore.aio.connect(cluster.endpoints) as db:
            for key in "ann", "joe", "zoe":
                await db.add(key, 1)
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.wait(others)
            assert await db.add("ann", 1) == 2

    asyncio.run(main())


def test_the_blocking_client_works_within_a_loop_that_is_not_its_own(db):
    async def main():
        with db.lock("inside"):
            return db.add("count", 1)

    assert asyncio.run(main()) == 1


@pytest.mark.parametrize("closes", [False, True])
def test_a_lock_that_is_cancelled_while_its_lease_is_written_leaves_the_queue(cluster, db, closes):
    name = f"cancelled-{closes}"

    async def main():
        for turns in range(1, 12):
            client = kvstore.aio.connect(cluster.endpoints)
            await client.get("dial")
            acquiring = asyncio.create_task(client.lock(name, ttl=600).acquire())
            for _ in range(turns):
                await asyncio.sleep(0)
            acquiring.cancel()
            if closes:
                await client.close()
            await asyncio.to_thread(lambda: db.lock(name, timeout=20).acquire().release())
            assert acquiring.cancelled()
            await client.close()

    asyncio.run(main())


@isolated
def test_a_saga_step_under_run_can_call_the_blocking_client_or_is_told_why_not():
    db, saga = kvstore.connect(), Saga("calls-blocking")

    @saga.step
    def plain(ctx):
        with db.lock("step"):
            return db.add("count", 1)

    @saga.step
    async def on_the_loop(ctx):
        with pytest.raises(kvstore.InvalidRequest) as refusal:
            db.add("count", 1)
        return str(refusal.value)

    async def main(db):
        working = asyncio.create_task(Worker(db, [saga]).run())
        await saga.start(db, "1")
        record = await saga.wait(db, "1")
        working.cancel()
        return record

    results = db.run(main).results
    assert results["plain"] == 1 and "make a saga's step a plain `def`" in results["on_the_loop"]
    assert db.get("count") == b"1"
    db.close()
