"""Watches, expiry and idempotency keys, through the blocking client."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

import kvstore
from kvstore import Add, Change, Commit, Get, Put
from kvstore.v1.kv_pb2 import WatchRequest, WatchResponse
from tests.harness import unary
from tests.harness.processes import eventually


@pytest.fixture
def name(request):
    """For what `cluster` does not clear between tests."""
    return request.node.name


def test_a_watch_gives_whole_commits_and_can_be_resumed(db):
    watch = db.watch()
    first = db.atomic(Put("zoe", "1"), Put("ann", "")).version
    second = db.delete("zoe")
    assert next(watch) == Commit(first, [Change(b"ann", None, b""), Change(b"zoe", None, b"1")])
    assert next(db.watch("z", after=watch.position)) == Commit(second, [Change(b"zoe", b"1", None)])


def test_a_commit_bigger_than_any_message_arrives_whole(db):
    values = {f"{letter}/{n}".encode(): bytes([n]) * (1 << 20) for letter in "az" for n in range(4)}
    db.atomic(*(Put(key, value) for key, value in values.items()))
    watch = db.watch()
    db.delete_range("")
    assert next(watch).changes == [Change(key, value, None) for key, value in values.items()]


def test_a_watch_is_a_plain_grpc_stream_at_any_node(cluster, db):
    with unary.channel(cluster.address(2)) as channel:
        method = channel.unary_stream(
            "/kvstore.v1.KV/Watch", WatchRequest.SerializeToString, WatchResponse.FromString
        )
        stream = method(WatchRequest(), timeout=30)
        assert next(stream).through > 0
        version = db.atomic(Put("ann", "1"), Put("zoe", "2")).version
        response = next(response for response in stream if response.changes)
    assert [(c.key, c.new, c.version) for c in response.changes] == [
        (b"ann", b"1", version),
        (b"zoe", b"2", version),
    ]


def test_the_stores_own_records_show_in_no_scan_and_no_watch(db, name):
    watch = db.watch()
    with db.lock(name):
        db.transact(lambda tx: tx.publish(name, "hello"), idempotency_key=name)
    version = db.put("ann", "")
    assert next(watch).version == version and [entry.key for entry in db.scan()] == [b"ann"]


def test_an_add_keeps_a_ttl_and_a_put_ends_it(db):
    db.put("ann", "1", ttl=100)
    expires_at = db.entry("ann").expires_at
    assert abs(expires_at - datetime.now(UTC) - timedelta(seconds=100)) < timedelta(seconds=30)
    assert db.add("ann", 1) == 2
    db.transact(lambda tx: (tx.add("ann", 1), tx.put("zoe", "", ttl=0.2)))
    assert next(db.scan()).expires_at == expires_at
    db.put("ann", "for good")
    assert db.entry("ann").expires_at is None
    eventually(lambda: db.get("zoe") is None)


@pytest.mark.parametrize(
    "call",
    [
        lambda db: db.put("k", "", ttl=0),
        lambda db: db.put("k", "", ttl=float("nan")),
        lambda db: db.put("k", "", ttl="1s"),
        lambda db: db.put("k", "", ttl=1e18),
        lambda db: db.put("k", "", idempotency_key=""),
        lambda db: db.get("k", max_staleness=-1),
        lambda db: db.get("k", max_staleness=1, at=1),
        lambda db: db.watch(after=-1),
        lambda db: next(db.watch(after=2**62)),
    ],
)
def test_bad_arguments_are_refused(db, call):
    with pytest.raises(kvstore.InvalidRequest):
        call(db)


def test_a_stale_read_catches_up(db):
    db.put("ann", "1")
    eventually(lambda: db.get("ann", max_staleness=5) == b"1")
    db.put("ann", "2")
    assert db.get("ann", max_staleness=0) == b"2"


def test_racing_calls_with_one_idempotency_key_have_one_effect(cluster, name):
    clients = [cluster.connect() for _ in range(4)]
    clients[0].put("ann", "10")
    ops = Add("ann", -10, minimum=0), Add("zoe", 10), Get("ann")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda db: db.atomic(*ops, idempotency_key=name), clients))
    assert results == [(results[0].version, [0, 10, b"0"])] * 4
    with pytest.raises(kvstore.InvalidRequest, match="used for a different call"):
        clients[0].atomic(*ops[1:], idempotency_key=name)
    assert clients[0].get_many(["ann", "zoe"]) == [b"0", b"10"]


def test_transact_with_an_idempotency_key_runs_once_and_needs_a_json_result(db, name):
    def order(tx, result):
        tx.add("orders", 1)
        return result

    with pytest.raises(kvstore.InvalidRequest, match="must fit in JSON"):
        db.transact(order, b"bytes", idempotency_key=name)
    assert db.transact(order, {"n": [1]}, idempotency_key=name) == {"n": [1]}
    with pytest.warns(UserWarning, match="other arguments"):
        assert db.transact(order, "ignored", idempotency_key=name) == {"n": [1]}
    assert db.get("orders") == b"1"


def test_a_call_that_failed_has_not_used_up_its_idempotency_key(db, name):
    with pytest.raises(kvstore.ConditionFailed, match="key 'ann'"):
        db.add("ann", -1, minimum=0, idempotency_key=name)
    db.put("ann", "1")
    assert db.add("ann", -1, minimum=0, idempotency_key=name) == 0
