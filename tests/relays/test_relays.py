"""kvctl cdc and kvctl relay, on real nodes and real sinks."""

import json
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

import kvstore
from kvstore import Put
from kvstore.relays.sinks import open_sink
from tests.harness import brokers
from tests.harness.processes import eventually


def first_arrivals(sink):
    """By key, the number in each event, without repeats. A repeat must be the same event."""
    by_id, by_key = {}, defaultdict(list)
    for id, key, body in sink.events():
        content = json.loads(body)
        if isinstance(content, dict):
            content = int(content["payload"] if "payload" in content else content["after"]["value"])
        if id not in by_id:
            by_key[key].append(content)
        assert by_id.setdefault(id, (key, content)) == (key, content)
    return by_key


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ("cdc", brokers.Tansu),
        ("cdc", brokers.File),
        ("relay", brokers.Nats),
        ("relay", brokers.Webhook),
    ],
)
def test_every_event_arrives_in_order_though_leader_relay_and_sink_are_killed(
    new_cluster, tmp_path, cleanup, start, source, kind
):
    cluster, sink = new_cluster(), brokers.make(kind, tmp_path, cleanup)
    db, stop, keys = cluster.connect(), threading.Event(), ["ann", "kim", "zoe"]
    committed, turn = [], threading.Lock()

    def commit(number):
        with db.transaction() as tx:
            for key in keys:
                tx.put(key, str(number))
                tx.publish("orders", str(number), key=key)
        committed.append(number)

    def keep_committing():
        while not stop.wait(0.1):
            with turn:
                commit(len(committed))

    def all_have_arrived():
        return sum(map(len, first_arrivals(sink).values())) >= len(keys) * len(committed)

    def wait_for_more():
        before = len(sink.events())
        eventually(lambda: len(sink.events()) > before + 6)

    commit(0)
    args = ["cdc", "", "--name", "all"] if source == "cdc" else ["relay", "--topic", "orders"]
    first = start(cluster, *args, "--to", sink.url)
    eventually(sink.events)
    second = start(cluster, *args, "--to", sink.url)
    if source == "cdc":  # a relay refuses to start on a file whose folder is missing
        eventually(lambda: "standing by" in second.log())
    with ThreadPoolExecutor(1) as pool:
        committing = pool.submit(keep_committing)
        try:
            cluster.kill([cluster.admin().status().system_ranges[0].leader])
            wait_for_more()
            with turn:
                if kind is brokers.Tansu:  # what it took while it was being saved would be lost
                    eventually(all_have_arrived)
                sink.kill()
            eventually(lambda: "cannot deliver" in first.log())
            assert "cannot deliver" not in second.log()
            first.kill()
            sink.start()
            wait_for_more()
        finally:
            stop.set()
    committing.result()
    eventually(all_have_arrived)
    assert first_arrivals(sink) == dict.fromkeys(keys, committed)
    second.terminate()
    assert second.wait() == 0


def test_a_feed_sends_debeziums_envelope_and_keeps_its_place(cluster, db, tmp_path, start):
    path = tmp_path / "out.jsonl"

    def run_until(count):
        relay = start(cluster, "cdc", "a/", "--name", "envelope", "--to", f"file:{path}")
        eventually(lambda: path.exists() and path.read_bytes().count(b"\n") >= count)
        eventually(lambda: is_saved(json.loads(path.read_text().splitlines()[-1])))
        relay.terminate()
        relay.wait()

    def is_saved(event):
        (feed,) = json.loads(cluster.kvctl("--json", "cdc", "--list").out)
        return feed["state"] == "changes" and feed["position"] >= event["source"]["sequence"]

    db.atomic(Put("a/1", "old"), Put("b/1", "not followed"))
    run_until(1)
    with path.open("ab") as file:
        file.write(b'{"id": "cut short by a cra')
    version = db.atomic(Put("a/1", b"\xff"), Put("a/2", "new")).version
    db.delete("a/2")
    run_until(4)
    events = [json.loads(line) for line in path.read_text().splitlines()]
    old, new = {"key": "a/1", "value": "old"}, {"key": "a/2", "value": "new"}
    assert [(e["op"], e["before"], e["after"]) for e in events] == [
        ("r", None, old),
        ("u", old, {"key": "a/1", "value": {"base64": "/w=="}}),
        ("c", None, new),
        ("d", new, None),
    ]
    assert events[1]["ts_ms"] >= events[1]["source"]["ts_ms"] == version // 10**6

    other_prefix = cluster.kvctl("cdc", "b/", "--name", "envelope", "--to", "-")
    assert other_prefix.returncode == 2 and "follows the prefix 'a/'" in other_prefix.err
    assert [cluster.kvctl("cdc", "--name", "envelope", "--drop").returncode for _ in "12"] == [0, 1]


def test_a_webhook_that_refuses_is_tried_again_and_its_secret_is_not_logged(
    cluster, tmp_path, cleanup, start
):
    hook = brokers.make(brokers.Webhook, tmp_path, cleanup)
    hook.status = 302
    assert cluster.kvctl("publish", "refused", "hello", "--key", "k").returncode == 0
    url = hook.url.replace("//", "//ann:s3cret@") + "?token=s3cret"
    relay = start(cluster, "relay", "--topic", "refused", "--to", url)
    eventually(lambda: "status 302" in relay.log())
    hook.status = 200
    ((_, key, body),) = eventually(hook.events)
    assert (key, json.loads(body)["payload"]) == ("k", "hello")
    assert hook.requests[-1][1]["Authorization"] == "Basic YW5uOnMzY3JldA=="
    assert "s3cret" not in relay.log()


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("events.jsonl", "that is not a sink"),
        ("file:", "needs a path"),
        ("file:no/such/folder/x", "in a folder that exists"),
        ("http://", "needs a host"),
        ("http://localhost:port/", "bad http URL"),
        ("kafka://localhost:1", "must end in a topic"),
        ("nats://localhost:1/a.*", "without wildcards"),
        ("nats://ann:s3cret/x@localhost:1/a", "percent-encode"),
        ("kafka://ann:s3cret?x@localhost:1/t", "percent-encode"),
        ("http://ann:[s3cret]@localhost:1/", "percent-encode"),
        ("kafka://ann@localhost:1/t", "SASL needs a user, .* and a password"),
        ("kafka://ann:s3cret@localhost:1/t?security.protocol=SSL", "has no use for a user"),
        ("kafka://localhost:1/t?sasl.password=s3cret", "'sasl.password' is not an option"),
        ("kafka://localhost:1/t?security.protocol=TLS", "must be one of PLAINTEXT, SSL"),
        ("kafka://localhost:1/t?ssl.ca.location=missing", "cannot read missing"),
        ("kafka://localhost:1/t?ssl.ca.location=/dev/null", "holds no certificate"),
        ("kafka://localhost:1/t?ssl.certificate.location=/dev/null", "its own unencrypted key"),
    ],
)
def test_a_bad_sink_is_refused_before_anything_is_dialled(url, problem):
    with pytest.raises(kvstore.InvalidRequest, match=problem) as refusal:
        open_sink(url)
    assert "s3cret" not in str(refusal.value)
