"""A range's part in a commit that is anchored elsewhere: it votes, holds locks, and is resolved."""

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
    write,
)
from txn.errors import Blocked, RangeChanged
from txn.spans import Span
from txn.v1.commands_pb2 import Done, Vote
from txn.v1.data_pb2 import Failure

NO = Vote()


def attempt_at(*ops, reads=None, **fields):
    """Its first op is in another range."""
    return Attempt(write(put(b"x"), *ops, reads=reads), **fields)


@pytest.fixture(params=["running", "restarting"])
def range_(range_, request):
    """Each story holds also if the range is saved and loaded after every entry."""
    if request.param == "restarting":
        apply = range_.apply
        range_.apply = lambda *args, **horizons: (apply(*args, **horizons), range_.restart())[0]
    return range_


def test_a_prepare_gives_its_results_and_shows_nothing_until_it_commits(range_):
    range_.apply(1, write(put(b"b", b"1"), put(b"c"), put(b"d")))
    attempt = attempt_at(add(b"b"), delete(b"c"), get(b"d"), put(b"e", b""), put(b"f", ttl_ns=90))
    vote = range_.do(attempt.prepare(), at=10)
    assert (vote.prepared_at, values(vote)) == (10, {1: b"2", 3: b"v"})
    assert range_.contents() == {b"b": b"1", b"c": b"v", b"d": b"v"}
    assert not range_.machine.records

    assert range_.do(attempt.resolve(15), at=20) == Done()
    assert [range_.stored(key) for key in (b"b", b"c", b"d", b"e", b"f")] == [
        (b"2", 15, 0),
        None,
        (b"v", 1, 0),
        (b"", 15, 0),
        (b"v", 15, 100),
    ]
    assert range_.locked() == ("", "")


def test_an_abort_drops_the_intents_and_the_locks(range_):
    attempt = attempt_at(put(b"b"), get(b"c"), reads=read(0, Span(b"d", b"f")))
    range_.do(attempt.prepare())
    range_.do(attempt.resolve(0))
    assert (range_.contents(), range_.locked()) == ({}, ("", ""))


def test_a_prepare_locks_what_it_writes_and_all_that_it_read(range_):
    range_.put(1, b"k")
    ops = put(b"a"), get(b"b"), check(b"c", version=0), delete_range(b"j", b"m")
    range_.do(attempt_at(*ops, reads=read(1, b"d", Span(b"f", b"h"))).prepare())
    assert range_.locked() == ("ak", "bcdfgjl")


def test_a_lock_names_its_transaction_to_whoever_would_recover_it(range_):
    attempt = attempt_at(put(b"k"), age=7)
    range_.do(attempt.prepare())
    assert [(holder.txn, holder.span) for holder in range_.machine.locks] == [
        (attempt.txn, Span.around(b"k"))
    ]


def test_readers_share_a_key_and_a_writer_waits_for_the_last_of_them(range_):
    first, second, writer = attempt_at(get(b"k")), attempt_at(get(b"k")), attempt_at(put(b"k"))
    assert all(range_.do(reader.prepare()).prepared_at for reader in (first, second))
    for reader in first, second:
        blocked = range_.do(writer.prepare())
        assert (type(blocked), blocked.holder) == (Blocked, reader.id)
        range_.do(reader.resolve(0))
    assert range_.do(writer.prepare()).prepared_at


def test_a_prepare_whose_reads_have_changed_says_why_and_locks_nothing(range_):
    range_.put(5, b"b")
    vote = range_.do(attempt_at(put(b"k"), reads=read(4, b"b")).prepare())
    assert (vote.prepared_at, vote.failure.code, vote.failure.key) == (0, Failure.CONFLICT, b"b")
    assert range_.locked() == ("", "")


def test_a_vote_is_the_same_however_often_it_is_asked_for(range_):
    attempt = attempt_at(add(b"k"))
    vote = range_.do(attempt.prepare())
    assert [range_.do(ask) for ask in (attempt.probe(), attempt.prepare())] == [vote, vote]
    range_.do(attempt.resolve(9))
    assert range_.contents() == {b"k": b"1"}


def test_a_probe_prevents_a_prepare_that_comes_after_it(range_):
    attempt = attempt_at(put(b"k"))
    assert range_.do(attempt.probe()) == NO
    assert range_.do(attempt.prepare()) == NO
    assert range_.locked() == ("", "")


def test_an_abort_prevents_a_prepare_that_it_has_overtaken(range_):
    attempt = attempt_at(put(b"k"))
    range_.do(attempt.resolve(0))
    assert range_.do(attempt.prepare()) == NO


@pytest.mark.parametrize("version", [0, 9])
def test_no_late_copy_changes_a_transaction_that_has_been_resolved(range_, version):
    attempt = attempt_at(add(b"k"))
    range_.do(attempt.prepare())
    range_.do(attempt.resolve(version))
    assert range_.do(attempt.prepare()) == NO
    range_.do(attempt.resolve(9))
    assert range_.stored(b"k") == ((b"1", 9, 0) if version else None)


def test_a_prepare_so_old_that_its_abort_may_be_forgotten_is_refused(range_):
    range_.apply(20, outcome_horizon=10)
    assert range_.do(attempt_at(put(b"b"), began=9).prepare()) == NO
    assert range_.do(attempt_at(put(b"c"), began=10).prepare()).prepared_at


def test_a_yes_stands_however_old_it_grows(range_):
    attempt = attempt_at(put(b"k"))
    vote = range_.do(attempt.prepare())
    range_.apply(20, outcome_horizon=10)
    assert range_.do(attempt.prepare()) == range_.do(attempt.probe()) == vote


def test_what_a_transaction_read_is_overwritten_only_above_its_version(range_):
    attempt = attempt_at(get(b"k"))
    range_.do(attempt.prepare(), at=10)
    _, overwrite = range_.apply(11, attempt.resolve(50), write(put(b"k")))
    assert overwrite.version == 51


def test_a_range_takes_no_step_of_a_commit_for_keys_that_are_not_all_its_own(range_):
    too_wide, elsewhere = attempt_at(put(b"k"), put(b"n"), cuts=[b"p"]), attempt_at()
    steps = too_wide.prepare(), too_wide.resolve(0), elsewhere.probe(b"x"), elsewhere.decide(0)
    assert [type(range_.do(step)) for step in steps] == [RangeChanged] * 4
