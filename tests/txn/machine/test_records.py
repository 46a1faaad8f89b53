"""The anchor's range: it keeps the transaction record, and with it the outcome of the request."""

import pytest

from tests.txn.commands import Attempt, add, external, get, put, values, withdrawal, write
from tests.txn.ranges import WHOLE
from txn.errors import Blocked
from txn.v1.commands_pb2 import Decision, Done, Vote
from txn.v1.data_pb2 import Failure, Op, Outcome, Receipt, Result, Write

WITHDRAWN = Vote(failure=Failure(code=Failure.WITHDRAWN))
HELD = Decision(held=True)


def decided(version, **fields):
    return Decision(version=version, resolved=WHOLE.message(), **fields)


def transfer():
    return write(add(b"k", -1), add(b"x", 1))


def test_the_anchors_prepare_leaves_a_record_that_names_every_participant(range_):
    attempt = Attempt(transfer())
    vote = range_.do(attempt.prepare())
    range_.restart()
    found = range_.do(attempt.probe())
    assert (found.prepared_at, found.results) == (vote.prepared_at, vote.results)
    assert found.record.txn == attempt.txn
    assert [participant.key for participant in found.record.participants] == [b"k", b"x"]


def test_a_commit_resolves_the_anchors_range_and_keeps_the_record_until_told(range_):
    attempt = Attempt(transfer())
    range_.do(attempt.prepare())
    assert range_.do(attempt.decide(9)) == decided(9)
    assert (range_.stored(b"k"), range_.locked()) == ((b"-1", 9, 0), ("", ""))
    assert range_.do(attempt.probe()).record.version == 9
    assert range_.do(attempt.forget()) == range_.do(attempt.forget()) == Done()
    assert range_.do(attempt.probe()) == Vote()


def test_an_abort_drops_the_record_and_lets_another_attempt_through(range_):
    request = transfer()
    first, second = Attempt(request), Attempt(request)
    range_.do(first.prepare())
    assert range_.do(first.decide(0)) == decided(0)
    assert (range_.contents(), range_.do(first.probe())) == ({}, Vote())
    assert range_.do(second.prepare()).prepared_at


@pytest.mark.parametrize(("first", "second"), [(9, 0), (0, 9)])
def test_the_first_decision_stands_even_after_the_record_has_gone(range_, first, second):
    attempt = Attempt(transfer())
    range_.do(attempt.prepare())
    range_.do(attempt.decide(first))
    assert range_.do(attempt.decide(second)) == decided(first)
    range_.do(attempt.forget())
    range_.do(attempt.probe())
    range_.do(attempt.resolve(0))  # as recovery does when it finds no record
    assert range_.do(attempt.decide(second)) == decided(first)


def test_a_probe_that_finds_a_yes_is_not_remembered_as_an_abort(range_):
    attempt = Attempt(transfer())
    range_.apply(1, attempt.prepare(), attempt.probe())
    assert not any(range_.machine.rows())


def test_a_decision_too_old_to_be_remembered_is_not_passed_off_as_an_abort(range_):
    attempt = Attempt(transfer())
    range_.apply(1, attempt.prepare(), attempt.decide(9))
    range_.apply(20, outcome_horizon=10)
    assert range_.do(attempt.decide(0)) == decided(9)
    range_.do(attempt.forget())
    assert range_.do(attempt.decide(0)) == decided(0, forgotten=True)


def test_an_abort_prevents_the_anchors_prepare_if_it_overtakes_it(range_):
    attempt = Attempt(transfer())
    assert range_.do(attempt.decide(0)) == decided(0)
    assert range_.do(attempt.prepare()) == Vote()


def test_a_late_prepare_is_prevented_although_the_anchor_is_not_its_lowest_key(range_):
    attempt = Attempt(write(put(b"k"), put(b"b"), put(b"x")))
    range_.apply(1, attempt.prepare(), attempt.decide(0))
    assert range_.do(attempt.prepare()) == Vote()


@pytest.mark.parametrize("restarts", [False, True])
def test_while_one_attempt_is_open_every_copy_of_its_request_waits(range_, restarts):
    request = write(get(b"k"), get(b"x"))  # so that it is no lock that they wait for
    attempt = Attempt(request, age=7)
    range_.do(attempt.prepare())
    if restarts:
        range_.restart()
    for copy in Attempt(request).prepare(), withdrawal(request):
        blocked = range_.do(copy)
        assert (type(blocked), blocked.holder, blocked.age) == (Blocked, attempt.id, 7)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_request_that_has_committed_gets_no_second_attempt(range_, restarts):
    request, results = transfer(), [Result(op=1, value=b"1")]
    attempt = Attempt(request)
    range_.apply(1, attempt.prepare(), attempt.decide(9, results=results))
    if restarts:
        range_.restart()
    assert range_.do(Attempt(request).prepare()) == WITHDRAWN
    assert range_.do(withdrawal(request)) == Outcome(version=9, results=results)
    assert range_.contents() == {b"k": b"-1"}


def test_only_the_anchor_asks_how_old_the_request_is(range_):
    range_.apply(20, outcome_horizon=10)
    assert range_.do(Attempt(transfer(), began=20).prepare()) == WITHDRAWN
    assert range_.do(Attempt(write(put(b"x"), put(b"k")), began=20).prepare()).prepared_at


def test_a_receipt_gets_the_results_from_every_range(range_):
    attempt = Attempt(write(Op(key=b"b", receipt=Receipt(fingerprint=b"f")), add(b"x")))
    results = [Result(op=1, value=b"1")]
    range_.apply(1, attempt.prepare(), attempt.decide(9, results=results))
    kept = Receipt.FromString(range_.contents()[b"b"])
    assert kept == Receipt(fingerprint=b"f", results=results)


def test_results_are_added_to_no_other_anchor_than_a_receipt(range_):
    attempt = Attempt(transfer())
    range_.apply(1, attempt.prepare(), attempt.decide(9, results=[Result(op=1, value=b"1")]))
    assert range_.contents() == {b"k": b"-1"}


def hold(range_, version, key=b"k", gid=b"e1"):
    attempt = Attempt(external(Write.PREPARE, put(key), gid=gid))
    assert range_.do(attempt.prepare()).prepared_at
    assert range_.do(attempt.decide(version)) == HELD
    return attempt


def test_an_external_transaction_keeps_its_locks_whatever_recovery_says(range_):
    attempt = hold(range_, 9)
    range_.restart()
    assert range_.do(attempt.decide(0)) == range_.do(attempt.decide(9)) == HELD
    assert (range_.contents(), range_.locked()) == ({}, ("k", ""))
    assert [holder.txn for holder in range_.machine.locks] == [attempt.txn]


def test_a_repeated_xa_prepare_learns_the_outcome_of_the_first(range_):
    request = external(Write.PREPARE, add(b"k"))
    attempt = Attempt(request)
    range_.apply(1, attempt.prepare(), attempt.decide(9, results=[Result(op=1, value=b"1")]))
    range_.restart()
    assert range_.do(Attempt(request).prepare()) == WITHDRAWN
    outcome = range_.do(withdrawal(request))
    assert (outcome.version, values(outcome)) == (9, {1: b"1"})


@pytest.mark.parametrize(
    ("phase", "version", "stored"), [(Write.COMMIT, 9, (b"v", 9, 0)), (Write.ROLLBACK, 0, None)]
)
def test_a_client_decides_an_external_transaction_once(range_, phase, version, stored):
    attempt, decision = hold(range_, 9), external(phase)
    assert range_.do(decision, at=20) == range_.do(decision) == Outcome(version=9)
    for other in Write.COMMIT, Write.ROLLBACK:
        assert range_.do(external(other)).failure.code == Failure.CONDITION_FAILED
    range_.restart()
    assert range_.do(attempt.decide(9)) == decided(version)
    assert (range_.stored(b"k"), range_.locked()) == (stored, ("", ""))


def test_a_decision_concerns_only_the_transaction_of_its_id(range_):
    for version, key, gid in (30, b"b", b"e1"), (20, b"c", b"e2"), (10, b"d", b"e3"):
        hold(range_, version, key, gid)
    range_.do(Attempt(transfer()).prepare())
    assert range_.do(external(Write.COMMIT, gid=b"e4")).failure.code == Failure.CONDITION_FAILED
    assert range_.do(external(Write.COMMIT, gid=b"e2")).version == 20
    assert [record.txn.anchor for record in range_.machine.records.held()] == [b"e3", b"e1"]


def test_a_decision_waits_for_a_transaction_that_is_still_preparing(range_):
    attempt = Attempt(external(Write.PREPARE, put(b"x")), age=7)
    range_.do(attempt.prepare())
    blocked = range_.do(external(Write.ROLLBACK))
    assert (type(blocked), blocked.holder, blocked.age) == (Blocked, attempt.id, 7)


def test_an_external_transaction_that_fails_to_prepare_is_aborted_like_any_other(range_):
    attempt = Attempt(external(Write.PREPARE, put(b"k"), put(b"x")))
    range_.do(attempt.prepare())
    assert range_.do(attempt.decide(0)) == decided(0)
    assert (range_.machine.records, range_.locked()) == ({}, ("", ""))
    hold(range_, 9)


def test_a_global_id_is_taken_from_its_prepare_until_its_decision(range_):
    def same_id():
        return range_.do(Attempt(external(Write.PREPARE, put(b"c"))).prepare())

    attempt = Attempt(external(Write.PREPARE, put(b"b")))
    range_.do(attempt.prepare())
    assert same_id().failure.code == Failure.INVALID_REQUEST
    range_.do(attempt.decide(9))
    assert same_id().failure.code == Failure.INVALID_REQUEST
    range_.do(external(Write.COMMIT))
    assert same_id().prepared_at


def test_an_ordinary_transaction_at_the_same_anchor_does_not_take_the_id(range_):
    def ordinary():
        return range_.do(Attempt(write(get(b"e1"), get(b"x"))).prepare())

    assert ordinary().prepared_at
    hold(range_, 9)
    assert ordinary().prepared_at
    assert range_.do(external(Write.COMMIT)).version == 9
