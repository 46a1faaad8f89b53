"""Nothing of the library keeps a process from exiting, or outlives a client that is dropped."""

import asyncio
import gc
import logging
import os
import sys
import threading

import kvstore
from kvstore.saga import Saga, Worker
from tests.harness.isolation import isolated, threads_and_descriptors, until


@isolated
def test_a_process_exits_although_a_saga_step_that_timed_out_still_runs():
    logging.disable()
    saga, has_begun = Saga("never-returns"), threading.Event()

    @saga.step(attempts=1, timeout=0.2)
    def hang(ctx):
        has_begun.set()
        threading.Event().wait()

    async def main():
        async with kvstore.aio.connect() as db:
            working = asyncio.create_task(Worker(db, [saga]).run())
            await saga.start(db, "1")
            assert (await saga.wait(db, "1")).state == "compensated"
            working.cancel()

    asyncio.run(main())
    has_begun.wait()


@isolated
def test_a_process_exits_although_its_last_finalizers_release_and_close():
    def job():
        with kvstore.connect() as db, db.lock("exit", ttl=1), db.subscribe("exit", "all"):
            yield

    sys.modules["__main__"].unfinished = unfinished = job()
    next(unfinished)


@isolated
def test_a_process_exits_although_daemon_threads_are_in_calls():
    db = kvstore.connect()
    db.lock("daemons", ttl=1).acquire()
    for wait in db.lock("daemons", ttl=1).acquire, db.watch("never").__next__:
        threading.Thread(target=wait, daemon=True).start()
    db.put("key", "")


@isolated
def test_dropped_clients_and_stores_leave_no_thread_descriptor_or_lock():
    by_name = os.environ["KVSTORE_ENDPOINTS"].replace("127.0.0.1", "localhost")
    before = threads_and_descriptors()
    for db in *(kvstore.connect(by_name) for _ in range(5)), kvstore.open("store"):
        db.put("key", "")
        db.lock(f"dropped-{id(db)}", ttl=600).acquire()
    kvstore.connect().lock("dropped", ttl=600).acquire()
    del db

    def is_clean():
        gc.collect()
        return threads_and_descriptors() == before

    until(is_clean)
    with kvstore.connect() as db:
        db.lock("dropped", timeout=20).acquire()
