"""Greenlets share a client, after gevent has patched the standard library."""

import gc
import os
import time

import gevent
import pytest

import kvstore
from tests.harness.isolation import GEVENT, isolated, threads_and_descriptors, until

under_gevent = isolated(first=GEVENT)


def together(*works):
    greenlets = [gevent.spawn(work) for work in works]
    gevent.joinall(greenlets, raise_error=True)
    return [greenlet.value for greenlet in greenlets]


def share_a_client():
    with kvstore.connect() as db:
        # More of them wait than there are sets of connections, and only a later call ends the wait.
        watches = [db.watch("go") for _ in range(12)]
        waiting = [gevent.spawn(next, watch) for watch in watches]
        sums = together(*[lambda: db.add("count", 1)] * 40)
        version = db.put("go", "")
        assert sorted(sums) == [*range(1, 41)]
        assert [greenlet.get().version for greenlet in waiting] == [version] * 12

        def increment():
            with db.lock("greenlets"):
                db.put("count", str(int(db.get("count")) + 1))

        together(*[increment] * 10)
        assert db.get("count") == b"50"


@under_gevent
def test_greenlets_share_a_client():
    share_a_client()


@isolated(first=f"import kvstore, warnings; warnings.filterwarnings('ignore', 'Monkey')\n{GEVENT}")
def test_gevent_may_patch_after_the_import():
    share_a_client()


@under_gevent
def test_a_call_that_waits_lets_other_greenlets_run():
    with kvstore.connect() as db:
        waiting = gevent.spawn(next, db.watch("go"))
        gevent.sleep(0.05)
        version = db.put("go", "")
        assert waiting.get().version == version


@under_gevent
def test_a_lock_renews_while_a_greenlet_never_yields():
    with kvstore.connect() as db, db.lock("busy", ttl=2) as lock:
        end = time.monotonic() + 2.5
        while time.monotonic() < end:
            pass
        db.transact(lambda tx: tx.fence(lock))


@under_gevent
def test_a_greenlet_that_times_out_or_is_killed_leaves_the_queue():
    with kvstore.connect() as db:
        with db.lock("queue"):
            killed = gevent.spawn((first := db.lock("queue", ttl=600)).acquire)
            with pytest.raises(gevent.Timeout), gevent.Timeout(0.2):
                (second := db.lock("queue", ttl=600)).acquire()
            killed.kill()
        with db.lock("queue", timeout=30):
            assert not (first.is_held or second.is_held)


@under_gevent
def test_a_greenlet_that_lives_on_in_a_child_does_not_share_its_parents_connection():
    db = kvstore.connect()
    db.atomic(kvstore.Put("a/parent", "parent"), kvstore.Put("a/child", "child"))
    parent = os.getpid()

    def read():
        for _ in range(100):
            who = "parent" if os.getpid() == parent else "child"
            assert db.get(f"a/{who}") == who.encode()

    for _ in range(3):
        reading = gevent.spawn(read)
        gevent.sleep(0)  # it is now in the midst of a call
        child = os.fork()
        reading.join()
        if not child:
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0


@under_gevent
def test_an_embedded_store_serves_greenlets():
    with kvstore.open("store") as db:
        waiting = gevent.spawn(next, db.watch("count"))
        assert sorted(together(*[lambda: db.add("count", 1)] * 20)) == [*range(1, 21)]
        assert waiting.get().changes[0].key == b"count"


@under_gevent
def test_dropped_clients_leave_no_thread_or_descriptor():
    def use():
        db = kvstore.connect(os.environ["KVSTORE_ENDPOINTS"].replace("127.0.0.1", "localhost"))
        with db.lock("dropped"):
            db.put("key", "")

    kvstore.connect().get("key")  # gevent makes what it needs for this thread
    gc.collect()
    threads, descriptors = threads_and_descriptors()
    for _ in range(5):
        use()

    def is_clean():
        gc.collect()
        now = threads_and_descriptors()
        return now[0] <= threads and now[1] <= descriptors

    until(is_clean)
