"""A signal handler's exception reaches the caller, and the call that it ends holds nothing."""

import gc
import os
import signal
import socket
import sys
from contextlib import suppress
from itertools import count
from random import Random

import pytest

import kvstore
from tests.harness.isolation import isolated

FOR_EVER = 600
"""A ttl. What is left in a lock's queue with it stops the test."""


class TimeLimit(Exception):
    pass


class RuntimeLimit(RuntimeError):
    pass


def interrupt(call, kind, seconds):
    """Returns whether the call was complete before the signal came."""
    raised, dropped, is_armed = [], [], True

    def handler(number, frame):
        if is_armed:
            raised.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")
            raise kind

    signal.signal(signal.SIGALRM, handler)
    sys.unraisablehook = lambda event: dropped.append(event.exc_type)  # as Python does in `__del__`
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            call()
        finally:
            is_armed = False
            signal.setitimer(signal.ITIMER_REAL, 0)
    except kind:
        return False
    assert not raised or kind in dropped, f"{kind.__name__} was swallowed at {raised[0]}"
    return True


def storm(call, rounds):
    """Returns how many calls were complete. The signals are spread over the length of a call."""
    random, span, complete = Random(1), 0.005, 0
    for _ in range(rounds):
        kind = random.choice([TimeLimit, RuntimeLimit, TimeoutError, KeyboardInterrupt])
        is_complete = interrupt(call, kind, 1e-6 + span * random.random() ** 2)
        complete += is_complete
        span *= 0.7 if is_complete else 1.1
    assert 0 < complete < rounds
    return complete


stormy = isolated(first="import warnings; warnings.filterwarnings('ignore', '.*never awaited')")


@isolated
def test_a_wait_for_a_lock_that_a_signal_ends_leaves_the_queue():
    with kvstore.connect() as db, kvstore.connect() as other:
        waiter = db.lock("report", ttl=FOR_EVER)
        with other.lock("report"):
            assert not interrupt(waiter.__enter__, TimeLimit, 0.3)
        with other.lock("report", timeout=20):
            assert not waiter.is_held
        with waiter:
            assert waiter.is_held


@isolated
def test_a_client_that_a_signal_closes_takes_its_waiter_out_of_the_queue():
    def wait():
        with kvstore.connect() as db, db.lock("closed", ttl=FOR_EVER):
            pass

    with kvstore.connect() as other:
        with other.lock("closed"):
            for seconds in 0.005, 0.01, 0.02, 0.05, 0.2:
                assert not interrupt(wait, KeyboardInterrupt, seconds)
        other.lock("closed", timeout=20).acquire()


@isolated
def test_a_time_limit_is_not_taken_for_the_failure_to_wake_the_background_thread():
    def send_and_time_out(self, *args):
        del socket.socket.send
        self.send(*args)
        raise TimeoutError

    with kvstore.connect() as db:
        lock = db.lock("wake", ttl=FOR_EVER)
        socket.socket.send = send_and_time_out
        with pytest.raises(TimeoutError):
            lock.acquire()
        db.lock("wake", timeout=20).acquire()


@stormy
def test_a_storm_of_signals_mixes_up_no_writes_or_answers():
    db, begun = kvstore.connect(), []

    def write():
        begun.append(value := b"%d," % len(begun) * 20_000)
        db.add("count", 1)
        version = db.put(key := f"key/{len(begun)}", value)
        assert db.entry(key)[1:3] == (value, version)

    complete = storm(write, 200)
    assert complete <= int(db.get("count")) <= len(begun)
    assert all(entry.value == begun[int(entry.key[4:]) - 1] for entry in db.scan("key/"))


@stormy
def test_a_storm_of_signals_leaves_no_transaction_half_done():
    db = kvstore.connect()

    def transfer(tx):
        ann, zoe = (int(value or 0) for value in tx.get_many(["ann", "zoe"], for_update=True))
        assert ann + zoe == 0
        tx.put("ann", str(ann - 1))
        tx.put("zoe", str(zoe + 1))

    complete = storm(lambda: db.transact(transfer), 100)
    db.transact(transfer)
    assert complete < int(db.get("zoe")) <= 101


@stormy
def test_a_storm_of_signals_leaves_no_lock_held():
    def hold():
        with db.lock("storm", ttl=FOR_EVER) as lock:
            assert lock.is_held

    with kvstore.connect() as db, kvstore.connect() as other:
        storm(hold, 200)
        other.lock("storm", timeout=30).acquire()


@stormy
def test_a_storm_of_signals_loses_no_message_and_leaves_no_subscription_open():
    db, topic = kvstore.connect(), f"storm-{os.getpid()}"
    db.transact(lambda tx: [tx.publish(topic, str(n)) for n in range(81)])

    def consume(tx, message):
        tx.add(b"seen/" + message.payload, 1)
        tx.ack(message)

    def take_one():
        with (
            db.subscribe(topic, "all", ttl=FOR_EVER, max_attempts=None) as messages,
            suppress(kvstore.ConditionFailed),  # an interrupted commit has arrived after all
        ):
            db.transact(consume, next(messages))

    storm(take_one, 80)
    with kvstore.connect() as other, other.subscribe(topic, "all") as messages:
        for message in messages:
            other.transact(consume, message)
            if message.payload == b"80":
                break
    assert [entry.value for entry in db.scan("seen/")] == [b"1"] * 81


@isolated
def test_a_signal_handler_can_use_the_client_that_it_has_interrupted():
    db = kvstore.connect()
    watch = db.watch("handled")
    signal.signal(signal.SIGALRM, lambda *_: db.put("handled", "yes"))
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    assert next(watch).changes[0].new == b"yes"


@isolated
def test_a_block_whose_clean_up_a_signal_has_skipped_lets_go_without_the_garbage_collector():
    gc.disable()
    db, topic = kvstore.connect(), f"skipped-{os.getpid()}"
    db.transact(lambda tx: tx.publish(topic, "only"))
    lock = db.lock("skipped", ttl=FOR_EVER).__enter__()
    messages = db.subscribe(topic, "all", ttl=FOR_EVER).__enter__()
    next(messages)
    assert not interrupt(messages.__next__, TimeLimit, 0.1)
    del lock, messages
    with db.lock("skipped", timeout=20), db.subscribe(topic, "all") as messages:
        assert next(messages).payload == b"only"


@pytest.mark.parametrize("polls", [False, True], ids=["next", "poll"])
def test_a_watch_gives_each_commit_once_wherever_a_signal_interrupts_it(db, polls):
    start = db.put("before", "")
    versions = [db.put(f"watched/{n}", "") for n in range(3)]
    steps_left = 0

    def raise_at_step(frame, event, argument):
        """Python runs a handler as a function begins, and after a call into C."""
        nonlocal steps_left
        is_watch = frame.f_code.co_qualname.startswith("Watch.")
        if is_watch and event in ("call", "c_return") and (steps_left := steps_left - 1) == 0:
            raise TimeLimit

    for step in count(1):
        watch, seen, steps_left = db.watch("watched/", after=start), [], step
        sys.setprofile(raise_at_step)
        try:
            with suppress(TimeLimit):
                while len(seen) < len(versions):
                    for commit in watch.poll() if polls else watch:
                        seen.append(commit.version)
                        if len(seen) == len(versions):
                            break
        finally:
            sys.setprofile(None)
        while watch.position < versions[-1]:
            seen += [commit.version for commit in watch.poll()]
        assert seen == versions, f"at step {step}"
        if steps_left > 0:
            break
