"""Real processes that die, freeze and come back."""

import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import lmdb
import pytest

import kvstore
from kvstore import Add, Put
from kvstore.storage.lmdb_disk import LmdbView
from kvstore.v1.stored_pb2 import HardState
from tests.harness.processes import eventually
from tests.harness.stored_log import StoredLog


@contextmanager
def transfers(db, callers=4):
    """Moves 1 from ann to zoe again and again. Yields the list of acknowledgements."""
    done, stop = [], threading.Event()

    def run():
        while not stop.is_set():
            done.append(db.atomic(Add("ann", -1), Add("zoe", 1)))

    def wait_for_more():
        target = len(done) + 20
        eventually(lambda: len(done) > target or [f.result() for f in futures if f.done()])

    with ThreadPoolExecutor(callers) as pool:
        futures = [pool.submit(run) for _ in range(callers)]
        try:
            wait_for_more()
            yield wait_for_more
            wait_for_more()
        finally:
            stop.set()
    for future in futures:
        future.result()
    assert db.get_many(["ann", "zoe"]) == [b"%d" % -len(done), b"%d" % len(done)]


@pytest.mark.parametrize("nodes", [1, 3, 5])
def test_leaders_start_spread_and_one_endpoint_is_enough(new_cluster, nodes):
    cluster = new_cluster(nodes, splits=list("eimq"))
    eventually(lambda: len({r.leader for r in cluster.admin().status().ranges} - {0}) == nodes)
    db = cluster.connect(1)
    db.atomic(*(Put(key, key) for key in "afjnz"))
    if nodes > 1:
        cluster.kill([1])
    assert [entry.value for entry in db.scan()] == [b"a", b"f", b"j", b"n", b"z"]


def test_a_killed_leader_is_invisible(new_cluster):
    cluster = new_cluster()
    with transfers(cluster.connect()) as wait_for_more:
        victim = cluster.leader_of("ann")
        cluster.kill([victim])
        wait_for_more()
        cluster.start([victim])


def test_a_restarted_node_gets_a_range_back(new_cluster):
    """With no commits across ranges, which would keep their leaders together."""

    def leaders():
        return {r.leader for r in cluster.admin().status().ranges}

    cluster = new_cluster()
    cluster.kill([victim := cluster.leader_of("ann")])
    eventually(lambda: leaders() <= {1, 2, 3} - {victim})
    cluster.start([victim])
    eventually(lambda: leaders() == {1, 2, 3})


def test_a_frozen_leader_is_invisible(new_cluster):
    cluster = new_cluster()
    with transfers(cluster.connect()) as wait_for_more:
        victim = cluster.leader_of("ann")
        cluster.signal([victim], signal.SIGSTOP)
        wait_for_more()
        cluster.signal([victim], signal.SIGCONT)


def test_sigterm_hands_leadership_over_first(new_cluster):
    cluster = new_cluster()
    cluster.place(ann=1, max=1, zoe=1)
    with transfers(cluster.connect()):
        cluster.stop([1])
    after_signal = cluster.log(1).partition("stopping")[2]
    assert all(f"no longer leading range {id}" in after_signal for id in (1, 2, 3))
    assert after_signal.rstrip().endswith("stopped")


def test_a_coordinator_killed_after_prepare_blocks_nobody_for_three_seconds(new_cluster):
    cluster = new_cluster(quirks={1: ["--die-when-prepared"]})
    cluster.place(ann=1, max=2, zoe=3)
    bystander = cluster.connect(2, 3)
    bystander.put("zoe", "100")
    doomed = cluster.connect(1)
    with ThreadPoolExecutor() as pool:
        transfer = pool.submit(doomed.atomic, Add("ann", -30), Add("zoe", 30))
        eventually(lambda: cluster.pid(1) is None)
        assert bystander.add("zoe", 1, timeout=3) == 131
        assert transfer.result().values == [-30, 130]
    assert bystander.get_many(["ann", "zoe"]) == [b"-30", b"131"]
    eventually(lambda: not cluster.admin(2).transactions().transactions)


def test_all_nodes_killed_at_once_lose_no_acknowledged_write(new_cluster):
    cluster = new_cluster()
    db, acknowledged, stop = cluster.connect(timeout=60), [], threading.Event()

    def write(prefix):
        for n in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            db.put(f"{prefix}/{n}", "v")
            acknowledged.append(f"{prefix}/{n}")

    with ThreadPoolExecutor() as pool, transfers(db) as wait_for_more:
        writers = pool.map(write, "biq")
        try:
            for _ in range(2):
                cluster.kill(cluster.ids)
                cluster.start(cluster.ids)
                wait_for_more()
        finally:
            stop.set()
        list(writers)
    assert db.get_many(acknowledged) == [b"v"] * len(acknowledged)


def log_bounds(cluster, node):
    """For each range of user keys, the last index compacted away and the last one written.

    A replica that has not yet heard from its leader has stored nothing.
    """
    folder = cluster.config.directory_of(node)
    path = str(folder / "log.mdb")
    with lmdb.open(path, subdir=False, readonly=True, max_dbs=3) as env, env.begin() as txn:
        tables = {name: env.open_db(name.encode(), txn, create=False) for name in ("meta", "hard")}
        log = StoredLog().follow(LmdbView(txn, tables), (folder / "journal").read_bytes())
        rows = [log.get("hard", id.to_bytes(8)) or b"" for id in (1, 2, 3)]
    states = [HardState.FromString(row[:-4]) for row in rows]
    return [(state.base.position, state.last.position) for state in states]


def test_a_node_that_was_down_past_log_compaction_catches_up_by_snapshot(new_cluster):
    cluster = new_cluster(log_retention="1KiB")
    db = cluster.connect()
    db.put("a/deleted", "x")
    early = db.put("ann", "early")
    cluster.kill([3])
    db.delete("a/deleted")
    expected = {f"{name}/{n}": b"%d" % n * 10_000 for name in "amz" for n in range(80)}
    db.atomic(Put("ann", "late"), *(Put(key, value) for key, value in expected.items()))
    reached = [last for _, last in log_bounds(cluster, 3)]

    def write_until_compacted():
        db.atomic(*(Put(key, expected[key]) for key in ("a/0", "m/0", "z/0")))
        bounds = zip(log_bounds(cluster, 1) + log_bounds(cluster, 2), reached * 2, strict=True)
        return all(base > last for (base, _), last in bounds)

    eventually(write_until_compacted)
    cluster.start([3])
    eventually(lambda: all(f"a snapshot of range {id}" in cluster.log(3) for id in (1, 2, 3)))

    cluster.place(ann=3, max=3, zoe=3)
    assert {e.key.decode(): e.value for e in db.scan()} == {"ann": b"late", **expected}
    assert db.get("ann", at=early) == b"early"


def test_a_minority_refuses_instead_of_answering_stale(new_cluster):
    cluster = new_cluster()
    cluster.place(ann=1)
    lonely = cluster.connect(1)
    lonely.put("ann", "old")
    cluster.signal([1], signal.SIGSTOP)
    cluster.connect(2, 3).put("ann", "new")
    cluster.kill([2, 3])
    cluster.signal([1], signal.SIGCONT)  # it wakes up believing that it leads

    reads = lonely.get, lonely.entry, lambda key, **t: list(lonely.scan(key, **t))
    for read in reads:
        with pytest.raises(kvstore.Unavailable):
            read("ann", timeout=1)
    with pytest.raises(
        kvstore.Unavailable, match=r"majority of nodes 1, 2, 3.*nothing was written"
    ):
        lonely.put("ann", "lost", timeout=2)
    cluster.start([2])
    assert lonely.get("ann") == b"new"


def test_an_unknown_outcome_can_be_resolved(new_cluster):
    cluster = new_cluster()
    cluster.place(ann=1)
    db = cluster.connect(1)
    db.put("ann", "0")
    cluster.signal([2, 3], signal.SIGSTOP)
    with pytest.raises(kvstore.OutcomeUnknown) as unknown:
        db.add("ann", 1, timeout=0.5)
    cluster.signal([2, 3], signal.SIGCONT)
    applied = unknown.value.resolve()
    assert db.get("ann") == (b"1" if applied else b"0")
    assert unknown.value.resolve() is applied
