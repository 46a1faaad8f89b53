"""The blocking client's own connections: among threads, with TLS, idle, and as nodes fail."""

import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import kvstore
from kvstore import config
from kvstore.client.blocking import polling
from kvstore.client.transport.connection import Connection, NoResponse
from kvstore.protocol.rights import hash_of, new_token
from kvstore.v1.admin_pb2 import ChangeUserRequest, Right
from tests.harness.processes import Cluster, eventually, kvctl


def test_more_threads_than_sets_of_connections_all_get_their_own_answers(db):
    def increment(tx):
        tx.put("zoe", str(int(tx.get("zoe") or 0) + 1))

    def work(n):
        db.put(f"own/{n}", str(n))
        db.transact(increment)
        assert db.get(f"own/{n}") == b"%d" % n
        return db.add("ann", 1)

    with ThreadPoolExecutor(30) as threads:
        waiting = [threads.submit(next, db.watch("go")) for _ in range(6)]
        assert sorted(threads.map(work, range(48))) == [*range(1, 49)]
        version = db.put("go", "")
        assert [commit.result().version for commit in waiting] == [version] * 6
    assert db.get("zoe") == b"48"


def test_the_calls_of_many_threads_share_requests(db, monkeypatch):
    requests, encode = [], Connection._encode

    def count(connection, request, seconds):
        requests.append(request.WhichOneof("kind"))
        return encode(connection, request, seconds)

    monkeypatch.setattr(Connection, "_encode", count)
    with ThreadPoolExecutor(32) as threads:
        assert sorted(threads.map(lambda _: db.add("ann", 1), range(320))) == [*range(1, 321)]
    assert requests.count("commit") < 320


def test_closing_a_client_tells_each_threads_write_the_truth(cluster, db):
    client = cluster.connect()

    def add_until_closed(key):
        count = 0
        try:
            while True:
                count = client.add(key, 1)
        except kvstore.OutcomeUnknown:
            return {count, count + 1}
        except (kvstore.InvalidRequest, kvstore.Unavailable):
            return {count}

    keys = [f"count/{n}" for n in range(16)]
    with ThreadPoolExecutor(16) as threads:
        possible = threads.map(add_until_closed, keys)
        try:
            eventually(lambda: all(db.get_many(keys)))
        finally:
            client.close()
        for key, counts in zip(keys, possible, strict=True):
            assert int(db.get(key)) in counts


def test_closing_a_client_does_not_hide_that_a_commit_with_a_turn_is_in_doubt(cluster, monkeypatch):
    client, send = cluster.connect(), polling.PolledConnection.send

    async def lose_the_response(*args):
        await send(*args)
        client.close()
        return NoResponse.LOST

    with pytest.raises(kvstore.OutcomeUnknown), client.transaction() as tx:
        tx.get("ann", for_update=True)
        tx.put("ann", "written")
        monkeypatch.setattr(polling.PolledConnection, "send", lose_the_response)


def test_giving_up_a_turn_does_not_keep_a_transaction_long_past_its_timeout():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        db, began = kvstore.connect(f"127.0.0.1:{silent.getsockname()[1]}"), time.monotonic()
        with db, pytest.raises(kvstore.Unavailable):
            db.transact(lambda tx: tx.get("ann", for_update=True), timeout=0.1)
        assert time.monotonic() - began < 0.5


def test_threads_can_share_a_transaction_while_one_uses_its_asyncio_twin(db):
    db.put("ann", "1")
    with db.transaction() as tx, ThreadPoolExecutor(1) as threads:
        has_begun = threading.Event()

        async def read(inner):
            has_begun.set()
            return [await inner.get("ann") for _ in range(20)]

        twin = threads.submit(tx.run, read)
        has_begun.wait()
        assert [tx.get("ann") for _ in range(20)] == twin.result() == [b"1"] * 20


def test_a_lock_renews_while_its_holder_is_busy_or_asleep(db):
    def hold(name, wait):
        with db.lock(name, ttl=2) as lock:
            wait(2.5)
            db.transact(lambda tx: tx.fence(lock))

    def spin(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            pass

    with ThreadPoolExecutor(1) as threads:
        asleep = threads.submit(hold, "asleep", time.sleep)
        hold("busy", spin)
        asleep.result()


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """It has TLS and host names, and tests may do it harm."""
    folder = tmp_path_factory.mktemp("secure")
    cluster = Cluster(folder)
    text = cluster.config_path.read_text().replace("127.0.0.1", "localhost")
    cluster.config_path.write_text(text.replace("[cluster]", '[cluster]\ncerts = "certs"'))
    cluster.reload()
    assert kvctl("certs", "init", "--config", cluster.config_path).returncode == 0
    cluster.admin_certs = config.load(cluster.config_path).certs / "admin"
    try:
        cluster.start(cluster.ids)
        yield cluster
    finally:
        cluster.close()


def test_big_values_go_over_tls_to_a_host_name_without_a_background_loop(secure, monkeypatch):
    monkeypatch.delattr("kvstore.client.blocking.loop_thread._Loop")
    db, value = secure.connect(1), bytes(range(256)) * 8192
    for key in "ann", "joe", "zoe":
        db.put(key, value)
        assert db.get(key) == value


def test_a_client_that_has_been_idle_dials_again(secure, monkeypatch):
    monkeypatch.setattr(polling, "_MOST_IDLE_SECONDS", 0.5)
    dialled, dial = [], polling.PolledCall
    monkeypatch.setattr(polling, "PolledCall", lambda *args: dialled.append(0) or dial(*args))
    db = secure.connect()
    assert db.add("idle", 1) == 1
    dialled.clear()
    time.sleep(0.6)
    assert db.add("idle", 1) == 2 and dialled


def test_a_client_that_was_refused_is_served_once_its_user_exists(secure):
    db, admin = secure.connect(1, token=(token := new_token("late"))), secure.admin()
    with pytest.raises(kvstore.PermissionDenied):
        db.get("ann")
    admin.change_user(ChangeUserRequest(name="late", add=hash_of(token)))
    admin.change_user(ChangeUserRequest(name="late", grant=Right(level="READ", kind="PREFIX")))
    time.sleep(0.5)
    assert db.get("absent") is None


@pytest.mark.parametrize("idle_seconds", [0, 0.5])
def test_a_write_after_the_node_has_died_is_known_not_to_be_applied(new_cluster, idle_seconds):
    cluster = new_cluster(1)
    with cluster.connect() as db:
        db.put("ann", "1")
        time.sleep(idle_seconds)  # the node's keep-alives come before its hang-up
        cluster.kill(cluster.ids)
        with pytest.raises(kvstore.Unavailable, match="nothing was written"):
            db.put("ann", "2", timeout=0.3)


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["frozen", "killed"])
def test_each_add_counts_once_although_the_leader_fails(secure, fault):
    key, busy, idle = f"count/{fault}", secure.connect(timeout=60), secure.connect(timeout=60)
    leader, sums, is_over = secure.leader_of(key), [idle.add(key, 1)], threading.Event()

    def add():
        while not is_over.is_set():
            sums.append(busy.add(key, 1))

    with ThreadPoolExecutor(10) as threads:
        adding = [threads.submit(add) for _ in range(10)]
        try:
            eventually(lambda: len(sums) > 30)
            secure.signal([leader], fault)
            sums.append(idle.add(key, 1))
        finally:
            is_over.set()
    secure.signal([leader], signal.SIGCONT)
    assert [thread.exception() for thread in adding] == [None] * 10
    assert sorted(sums) == [*range(1, int(idle.get(key)) + 1)]
