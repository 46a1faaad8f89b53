"""A write within one range: it is applied whole, once, and at a timestamp of its own."""

import pytest

from tests.txn.commands import (
    Attempt,
    add,
    check,
    delete,
    delete_range,
    get,
    put,
    read,
    values,
    withdrawal,
    write,
)
from tests.txn.ranges import Range
from txn import queues
from txn.errors import Blocked, Postponed, RangeChanged
from txn.machine import range_machine
from txn.spans import Span
from txn.store.mvcc import INLINE_BYTES
from txn.v1.commands_pb2 import ComputeDigest, Done
from txn.v1.data_pb2 import Failure, Op, Outcome, Receipt


def test_each_command_of_an_entry_takes_the_next_timestamp(range_):
    first, second = range_.apply(10, write(add(b"b", 5), put(b"c")), write(get(b"c"), add(b"b")))
    assert (first.version, values(first)) == (10, {0: b"5"})
    assert (second.version, values(second)) == (11, {0: b"v", 1: b"6"})
    assert (range_.stored(b"b"), range_.stored(b"c")) == ((b"6", 11, 0), (b"v", 10, 0))


def test_versions_rise_even_if_stamps_do_not(range_):
    assert [range_.do(write(put(b"k")), at).version for at in (10, 10, 3, 20)] == [10, 11, 12, 20]


def test_a_write_that_fails_halfway_leaves_nothing(range_):
    outcome = range_.do(write(put(b"b"), check(b"c", alive=True)))
    failure = outcome.failure
    assert (outcome.version, failure.code, failure.key) == (0, Failure.CONDITION_FAILED, b"c")
    assert range_.contents() == {}


def test_a_write_commits_only_if_what_it_read_still_holds(range_):
    range_.put(5, b"b")
    assert range_.do(write(put(b"c"), reads=read(4, b"b"))).failure.code == Failure.CONFLICT
    assert range_.do(write(put(b"d"), reads=read(5, b"b"))).version
    assert range_.contents().keys() == {b"b", b"d"}


def test_the_history_horizon_never_goes_back_and_binds_only_writes_that_read(range_):
    range_.apply(20, history_horizon=10)
    range_.apply(21, history_horizon=5)
    range_.restart()
    assert range_.do(write(put(b"c"), reads=read(9, b"b"))).failure.code == Failure.HISTORY_EXPIRED
    assert range_.do(write(put(b"c"), reads=read(10, b"b"))).version
    assert range_.do(write(put(b"c"))).version


def test_a_write_that_is_sent_twice_is_applied_once(range_):
    request = write(add(b"k"))
    first = range_.do(request)
    range_.restart()
    assert range_.do(request) == range_.do(withdrawal(request)) == first
    assert range_.contents() == {b"k": b"1"}


def test_a_write_that_has_failed_does_not_succeed_later(range_):
    request = write(add(b"k", -1, minimum="0"))
    refusal = range_.do(request)
    range_.do(write(add(b"k", 5)))
    assert range_.do(request) == refusal
    assert range_.contents() == {b"k": b"5"}


def test_a_withdrawn_write_is_never_applied(range_):
    request, withdrawn = write(put(b"k")), Outcome(failure=Failure(code=Failure.WITHDRAWN))
    assert range_.do(withdrawal(request)) == range_.do(request) == withdrawn
    assert range_.contents() == {}


def test_only_the_owner_of_its_anchor_can_withdraw_a_write(range_):
    assert isinstance(range_.do(withdrawal(write(put(b"n")))), RangeChanged)


def test_a_write_too_old_to_be_remembered_is_refused(range_):
    range_.apply(20, outcome_horizon=10)
    range_.apply(21, outcome_horizon=5)
    range_.restart()
    too_old = write(put(b"b"), issued_at=9)
    assert range_.do(too_old).failure.code == Failure.IDENTITY_EXPIRED
    assert range_.do(withdrawal(too_old)).failure.code == Failure.IDENTITY_EXPIRED
    assert range_.do(write(put(b"c"), issued_at=10)).version
    assert range_.contents() == {b"c": b"v"}


def test_a_snapshot_carries_the_outcomes_that_the_range_must_still_remember(range_):
    right = range_.split(b"h")
    old, kept = write(put(b"b"), issued_at=9), write(put(b"b"), issued_at=10)
    _, outcome = range_.apply(20, old, kept)
    right.do(write(put(b"k"), issued_at=10))
    range_.apply(30, outcome_horizon=10)
    rows = [row for row in range_.machine.rows() if row and row[0] == "memory"]
    assert [Outcome.FromString(value) for _, _, value in rows] == [outcome]


def test_a_replica_made_from_a_snapshot_has_the_keys_and_knows_the_outcomes(range_):
    request, replica = write(add(b"k")), Range()
    outcome = range_.do(request)
    for table, key, value in filter(None, range_.machine.rows()):
        replica.store[table].put(key, value)
    replica.machine.reload(range_.machine.save())
    assert (replica.do(request), replica.contents()) == (outcome, {b"k": b"1"})


def test_a_write_that_meets_a_lock_has_no_effect_and_can_be_sent_again(range_):
    holder = Attempt(write(put(b"x"), put(b"k")), age=7)
    range_.do(holder.prepare())
    request = write(put(b"b"), delete(b"k"))
    blocked = range_.do(request)
    assert (type(blocked), blocked.holder, blocked.age) == (Blocked, holder.id, 7)
    assert range_.contents() == {}
    range_.do(holder.resolve(0))
    assert range_.do(request).version


def test_a_receipt_keeps_the_results_of_its_write(range_):
    receipt = Op(key=b"b", receipt=Receipt(fingerprint=b"f"))
    outcome = range_.do(write(receipt, add(b"k", 3)))
    kept = Receipt.FromString(range_.contents()[b"b"])
    assert kept == Receipt(fingerprint=b"f", results=outcome.results)
    assert values(kept) == {1: b"3"}


def test_a_receipt_that_its_own_write_deletes_harms_no_replica(range_):
    receipt = Op(key=b"b", receipt=Receipt(fingerprint=b"f"))
    assert range_.do(write(receipt, delete_range(b"a", b"c"))).version == 1


def test_a_message_takes_the_version_of_its_commit_into_its_key():
    range_, tag = Range(Span(b"q", b"r")), bytes(queues.TAG_BYTES)
    range_.put(7, b"qjobs\0" + queues.PENDING + tag)
    assert range_.contents() == {b"qjobs\0" + (7).to_bytes(8) + tag: b"v"}


@pytest.mark.parametrize(
    "command",
    [
        lambda key: write(put(key + b"1"), put(key + b"2")),
        lambda key: Attempt(write(put(b"x"), put(key + b"1"), put(key + b"2"))).prepare(),
        lambda key: write(get(b"m")),
        lambda key: Attempt(write(put(b"x"), get(b"m"))).prepare(),
    ],
    ids=["writes", "intents", "results", "votes"],
)
def test_commands_beyond_an_entrys_budget_wait_for_the_next(range_, command, monkeypatch):
    monkeypatch.setattr(range_machine, "_BATCH_BUDGET_BYTES", 3 * INLINE_BYTES)
    range_.put(1, b"m", bytes(2 * INLINE_BYTES))
    commands = [command(key) for key in (b"b", b"c", b"d")]
    answers = range_.apply(2, *commands)
    assert [isinstance(answer, Postponed) for answer in answers] == [False, False, True]
    assert not isinstance(range_.do(commands[-1]), Exception)


def test_a_budget_that_is_spent_to_the_byte_is_spent(range_, monkeypatch):
    monkeypatch.setattr(range_machine, "_BATCH_BUDGET_BYTES", Outcome(version=1).ByteSize())
    answers = range_.apply(1, write(check(b"k", version=0)), write(put(b"k")))
    assert [type(answer) for answer in answers] == [Outcome, Postponed]


def _digest(range_, digest_id):
    return range_.machine.digests[digest_id].advance()


def test_replicas_have_the_same_digest_however_late_they_work_it_out():
    prompt, late = Range(), Range()
    locker = Attempt(write(put(b"x"), put(b"k")))
    for replica in prompt, late:
        *_, answer = replica.apply(
            1, write(put(b"b")), locker.prepare(), ComputeDigest(id=b"check")
        )
        assert answer == Done()
    late.apply(4, locker.resolve(2), write(put(b"b", b"new")), ComputeDigest(id=b"check"))
    assert _digest(prompt, b"check") == _digest(late, b"check")


def test_replicas_that_differ_only_in_a_lock_have_different_digests():
    one, other = Range(), Range()
    one.do(Attempt(write(put(b"x"), get(b"k"))).prepare())
    for replica in one, other:
        replica.do(ComputeDigest(id=b"check"), at=5)
    assert _digest(one, b"check") != _digest(other, b"check")


def test_only_the_latest_digests_are_kept(range_):
    range_.apply(1, *(ComputeDigest(id=b"%d" % n) for n in range(8)))
    assert list(range_.machine.digests) == [b"3", b"4", b"5", b"6", b"7"]
