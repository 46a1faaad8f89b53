"""Events that are large, and those that are too large for their sink."""

import json
import re

import pytest

from kvstore import Put
from tests.harness import brokers
from tests.harness.processes import eventually


@pytest.fixture
def feed(cluster, start, request):
    """Starts a feed of all keys. It has the test's own name, and is dropped afterwards."""
    started = []

    def feed(*args):
        started.append(start(cluster, "cdc", "", "--name", feed.name, *args))
        return started[-1]

    feed.name = request.node.name[-20:]
    yield feed
    for process in started:
        process.terminate()
        process.wait()
    cluster.kvctl("cdc", "--name", feed.name, "--drop")


def keys_at(sink):
    return [key for _, key, _ in sink.events()]


def test_letters_go_as_utf8_and_a_feed_stops_at_what_is_too_large_until_the_limit_is_raised(
    db, feed, tmp_path, cleanup
):
    nats = brokers.make(brokers.Nats, tmp_path, cleanup)
    db.put("ann", "я" * 110_000)
    first = feed("--to", nats.url)
    eventually(nats.messages)
    db.put("ann", "ю" * 110_000)
    db.put("kim", "x" * 1_100_000)
    db.put("zoe", "small")
    assert first.wait(20) == 2
    assert re.search(
        r"with key 'kim' is 1100\d{3} bytes, .* max_payload is 1048576 bytes", first.log()
    )
    assert keys_at(nats) == ["ann", "ann"]
    assert ("ю" * 110_000).encode() in nats.events()[1][2]

    nats.kill()
    (tmp_path / "nats.conf").write_text("max_payload: 2MB")
    nats.start()
    feed("--to", nats.url)
    eventually(lambda: keys_at(nats) == ["ann", "ann", "kim", "zoe"])


def test_a_feed_stops_in_its_place_and_then_dead_letters_even_the_largest_event_whole(
    db, feed, tmp_path, cleanup
):
    hook = brokers.make(brokers.Webhook, tmp_path, cleanup)
    hook.most_bytes, largest = 1000, "\x01" * (2 << 20)
    db.atomic(Put("ann", "small"), Put("bob", largest), Put("cy", "small"))
    stopped = feed("--to", hook.url, "--oversize", "stop")
    assert stopped.wait(20) == 2
    assert re.search(r"with key 'bob' is 1258\d{4} bytes, .* status 413", stopped.log())
    assert keys_at(hook) == ["ann"]

    going_on = feed("--to", hook.url, "--oversize", "dead-letter")
    eventually(lambda: "cy" in keys_at(hook))
    assert keys_at(hook) == ["ann", "cy"]
    assert f"dead-lettered to topic '{feed.name}.dead'" in going_on.log()
    with db.subscribe(f"{feed.name}.dead", "reader") as letters:
        parts = [next(letters) for _ in range(7)]
    event = json.loads(b"".join(part.payload for part in parts))
    assert event["after"] == {"key": "bob", "value": largest}
    assert [(part.key, part.headers["original_id"], part.headers["part"]) for part in parts] == [
        (b"bob", event["id"], f"{number}/7") for number in range(1, 8)
    ]


def test_a_relay_stops_in_its_place_and_then_dead_letters_the_message(
    cluster, db, tmp_path, cleanup, start
):
    kafka = brokers.make(brokers.FrontedTansu, tmp_path, cleanup)
    large = b"x" * 1_100_000
    with db.transaction() as tx:
        for key, payload in ("ann", "1"), ("bob", large), ("cy", "3"):
            tx.publish("parcels", payload, key=key, headers={"from": "shop"})
    stopped = start(cluster, "relay", "--topic", "parcels", "--to", kafka.url)
    assert stopped.wait(20) == 2
    assert re.search(
        r"with key 'bob' is 1100\d{3} bytes, .* max.message.bytes is 1048588", stopped.log()
    )
    assert keys_at(kafka) == ["ann"]

    start(cluster, "relay", "--topic", "parcels", "--to", kafka.url, "--oversize", "dead-letter")
    eventually(lambda: "cy" in keys_at(kafka))
    assert sorted(keys_at(kafka)) == ["ann", "cy"]
    with db.subscribe("parcels.dead", "reader") as letters:
        letter = next(letters)
    assert (letter.key, letter.payload) == (b"bob", large)
    assert (letter.headers["from"], letter.headers["group"]) == ("shop", "relay")
    assert f"event {letter.headers['original_id']} with key 'bob'" in letter.headers["reason"]
