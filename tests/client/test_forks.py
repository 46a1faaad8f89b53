"""A forked child dials for itself, and leaves alone what its parent has."""

import asyncio
import gc
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import pytest

import kvstore
from kvstore import errors
from kvstore.saga.operations import NoSuchSaga
from tests.harness.isolation import fork, isolated

FORK = multiprocessing.get_context("fork")
shared_client = cache(kvstore.connect)


@isolated
def test_a_client_works_in_forked_children_whether_or_not_it_was_used():
    unused, used = kvstore.connect(), kvstore.connect()
    with used.lock("forks"):
        used.put("count", "0")

    def work():
        for db in unused, used:
            for _ in range(20):
                db.add("count", 1)
            with db.lock("forks"):
                db.transact(lambda tx: tx.add("count", 1))

    children = [fork(work) for _ in range(3)]
    work()
    for join in children:
        join()
    assert used.get("count") == b"168"


@isolated
def test_children_that_do_the_same_publish_messages_of_their_own():
    db, topic = kvstore.connect(), f"forked-{os.getpid()}"

    def publish(payload="child"):
        db.transact(lambda tx: tx.publish(topic, payload))

    publish("first")
    for join in [fork(publish) for _ in range(3)]:
        join()
    publish("last")
    with db.subscribe(topic, "all") as messages:
        payloads = [next(messages).payload for _ in range(5)]
    assert payloads == [b"first", b"child", b"child", b"child", b"last"]


@isolated
def test_an_asyncio_client_works_in_a_child_that_its_own_loop_has_forked():
    db = kvstore.aio.connect()

    async def add():
        await asyncio.gather(*(db.add("count", 1) for _ in range(10)))

    async def main():
        async with db, db.lock("forks") as lock:
            children = [fork(lambda: asyncio.run(add())) for _ in range(2)]
            await add()
            for join in children:
                join()
            async with db.transaction() as tx:
                tx.fence(lock)
            assert await db.get("count") == b"30"

    asyncio.run(main())


@isolated
def test_nothing_that_a_child_does_takes_away_its_parents_lock_or_subscription():
    db, topic = kvstore.connect(), f"kept-{os.getpid()}"
    db.transact(lambda tx: [tx.publish(topic, str(n)) for n in range(4)])
    lock, messages = db.lock("kept", ttl=60).acquire(), db.subscribe(topic, "all", ttl=60)
    assert next(messages).payload == b"0"

    for n, ending in enumerate(("close", "collect", "exit"), 1):
        if not (child := os.fork()):
            assert not lock.is_held
            db.put("child", ending)
            if ending == "close":
                lock.release(), messages.close(), db.close()
            elif ending == "collect":
                del db, lock, messages
                gc.collect()
            sys.exit()
        assert os.waitpid(child, 0)[1] == 0
        message = next(messages)
        assert (message.payload, message.attempt) == (b"%d" % n, 1)
        with db.transaction() as tx:
            assert tx.get("child") == ending.encode()
            tx.fence(lock)
    db.close()


@isolated
def test_a_child_that_leaves_its_parents_with_block_does_not_release_the_lock():
    with kvstore.connect() as db, db.lock("block") as lock:
        if not (child := os.fork()):
            sys.exit()
        assert os.waitpid(child, 0)[1] == 0
        db.transact(lambda tx: tx.fence(lock))


@isolated
def test_an_embedded_store_refuses_a_child_and_goes_on_for_its_parent():
    db = kvstore.open("store")
    for ending in "close", "collect", "exit":
        if not (child := os.fork()):
            with pytest.raises(kvstore.InvalidRequest, match="belongs to the process that opened"):
                db.add("count", 100)
            with pytest.raises(kvstore.NodeError, match="locked"):
                kvstore.open("store")
            if ending == "close":
                db.close()
            elif ending == "collect":
                del db
                gc.collect()
            sys.exit()
        assert os.waitpid(child, 0)[1] == 0
        db.add("count", 1)
    db.close()
    with kvstore.open("store") as db:
        assert db.get("count") == b"3"


@isolated
def test_a_child_does_not_keep_a_stores_folder_locked_and_can_open_a_store_of_its_own():
    db, reopened = kvstore.open("store"), FORK.Event()

    def work():
        with kvstore.open("other") as own:
            assert own.add("count", 1) == 1
        reopened.wait()

    join = fork(work)
    db.close()
    kvstore.open("store").close()
    reopened.set()
    join()


def withdraw(amount):
    return shared_client().add("balance", -amount, minimum=0)


def throw(error):
    raise error


@isolated
def test_results_and_errors_cross_a_process_pool():
    shared_client().put("balance", "10")
    kinds = [k for k in vars(errors).values() if isinstance(k, type) and issubclass(k, Exception)]
    unknown = kvstore.OutcomeUnknown("perhaps", lambda timeout: True)
    with ProcessPoolExecutor(2, FORK) as pool:
        assert sorted(pool.map(withdraw, [1] * 10)) == [*range(10)]
        refusal = pool.submit(withdraw, 1).exception()
        assert (type(refusal), refusal.key) == (kvstore.ConditionFailed, b"balance")
        for error in *(kind("why") for kind in kinds), NoSuchSaga("order", "17"), unknown:
            crossed = pool.submit(throw, error).exception()
            assert (type(crossed), str(crossed)) == (type(error), str(error))
    with pytest.raises(kvstore.OutcomeUnknown, match="only the process that sent the write"):
        crossed.resolve()
