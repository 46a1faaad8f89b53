"""Topics, through the blocking client."""

import time
from itertools import islice

import pytest

import kvstore


def test_only_committed_messages_arrive_and_an_ack_in_a_transaction_counts_once(db):
    topic = "acked once"
    with pytest.raises(ZeroDivisionError):
        db.transact(lambda tx: (tx.publish(topic, "aborted"), 1 / 0))
    db.transact(lambda tx: [tx.publish(topic, f"m{n}", key=b"\xff") for n in range(3)])

    def handle(tx, message):
        tx.add("handled", 1)
        tx.ack(message)

    first, second = islice(db.subscribe(topic, "g", ttl=60), 2)  # dropping it lets go of the group
    assert (first.key, first.payload, second.payload) == (b"\xff", b"m0", b"m1")
    db.transact(handle, first)
    with pytest.raises(kvstore.ConditionFailed, match="acknowledged already"):
        db.transact(handle, first)
    assert db.get("handled") == b"1"
    started = time.monotonic()
    assert next(db.subscribe(topic, "g")).id == second.id and time.monotonic() - started < 30
    assert next(db.subscribe(topic, "another group")).id == first.id


@pytest.mark.parametrize(
    "call",
    [
        lambda db: db.subscribe("a\0b", "g"),
        lambda db: db.subscribe("t", "g", max_attempts=0),
        lambda db: db.transaction().publish("t", 5),
        lambda db: db.transaction().publish("t", "", headers={"n": 1}),
    ],
)
def test_bad_arguments_are_refused(db, call):
    with pytest.raises(kvstore.InvalidRequest):
        call(db)
