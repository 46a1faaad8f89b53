"""Each member of a bundle is applied whole at a version of its own, or skipped."""

import pytest

from tests.txn.commands import (
    ADD,
    DELETE,
    PUT,
    READ,
    Attempt,
    bundle,
    get,
    put,
    read,
    row,
    single_keys,
    values,
    write,
)
from txn.errors import RangeChanged
from txn.spans import Span
from txn.v1.commands_pb2 import Vote
from txn.v1.data_pb2 import Outcome


@pytest.fixture
def range_(range_):
    """With a key of each troublesome kind, all written at 10."""
    keys = put(b"c", b"5"), put(b"d", b"text"), put(b"e", b"5", ttl_ns=1000)
    range_.apply(10, write(*keys), history_horizon=5)
    locker = Attempt(write(put(b"x"), put(b"f"), get(b"g"), reads=read(10, Span(b"h", b"i"))))
    range_.do(locker.prepare())
    return range_


def test_single_keys_are_applied_in_order_and_may_repeat(range_):
    rows = row(PUT, b"a", b"1"), row(ADD, b"a", b"2"), row(DELETE, b"c"), row(ADD, b"c", b"-4")
    request = single_keys(*rows, row(DELETE, b"d"))
    outcome, after = range_.apply(20, request, write(put(b"k")))
    assert (outcome.versions, values(outcome)) == ([21, 22, 23, 24, 25], {1: b"3", 3: b"-4"})
    assert (outcome.version, after.version) == (25, 26)
    assert range_.do(request) == outcome
    assert [range_.stored(key) for key in (b"a", b"c", b"d")] == [
        (b"3", 22, 0),
        (b"-4", 24, 0),
        None,
    ]


TROUBLE = {
    "not a number": row(ADD, b"d", b"1"),
    "expiring": row(ADD, b"e", b"1"),
    "locked as written": row(PUT, b"f"),
    "locked as read": row(DELETE, b"g"),
    "in a locked span": row(PUT, b"h1"),
}
ELSEWHERE = {"below the range": row(PUT, b"A"), "at the range's end": row(PUT, b"n")}
STALE = {
    "reading a key locked as written": row(READ, b"f", read_at=10),
    "reading what has changed": row(READ, b"c", read_at=9),
    "writing what has changed": row(PUT, b"c", read_at=9),
    "reading below the horizon": row(READ, b"k", read_at=4),
    "repeating its own key": row(PUT, b"j"),
    "writing what an earlier member writes": row(PUT, b"a"),
    "reading what an earlier member writes": row(READ, b"a", read_at=10),
    "writing what an earlier member reads": row(PUT, b"l"),
}


@pytest.mark.parametrize("name", TROUBLE | ELSEWHERE)
def test_a_single_key_in_trouble_is_skipped_alone(range_, name):
    trouble = (TROUBLE | ELSEWHERE)[name]
    before = range_.stored(trouble[0])
    outcome = range_.do(single_keys(row(PUT, b"a"), trouble, row(ADD, b"b", b"1")), at=20)
    assert (outcome.versions, values(outcome)) == ([21, 0, 22], {2: b"1"})
    assert range_.stored(trouble[0]) == before


def test_transactions_take_versions_in_order_and_the_next_command_comes_after_them(range_):
    request = bundle(
        [row(PUT, b"a", b"1"), row(ADD, b"c", b"2", read_at=10)],
        [row(DELETE, b"d"), row(PUT, b"e", b"")],
    )
    outcome, after = range_.apply(20, request, write(put(b"k")))
    assert (outcome, after.version) == (Outcome(version=22, versions=[20, 21]), 23)
    stored = [range_.stored(key) for key in (b"a", b"c", b"d", b"e")]
    assert stored == [(b"1", 20, 0), (b"7", 20, 0), None, (b"", 21, 0)]


@pytest.mark.parametrize("name", TROUBLE | STALE)
def test_a_transaction_in_trouble_is_skipped_whole_and_holds_up_no_other(range_, name):
    before = range_.contents()
    request = bundle(
        [row(PUT, b"a", b"1"), row(READ, b"l", read_at=10)],
        [row(PUT, b"j", b"2"), row(READ, b"m", read_at=10), (TROUBLE | STALE)[name]],
        [row(PUT, b"m", b"3")],
    )
    assert range_.do(request, at=20).versions == [20, 0, 22]
    assert range_.contents() == before | {b"a": b"1", b"m": b"3"}


def test_transactions_may_read_the_same_keys_as_others_and_as_far_back_as_the_horizon(range_):
    shared = row(READ, b"g", read_at=10), row(READ, b"h1", read_at=10), row(READ, b"k", read_at=5)
    before = range_.contents()
    outcome = range_.do(bundle([*shared, row(PUT, b"a")], [*shared, row(PUT, b"b")]), at=20)
    assert outcome.versions == [20, 21]
    assert range_.contents() == before | {b"a": b"", b"b": b""}


@pytest.mark.parametrize("key", [b"A", b"n"])
def test_transactions_are_not_cut_short_at_the_edge_of_a_range(range_, key):
    assert isinstance(range_.do(bundle([row(PUT, b"b")], [row(PUT, key)])), RangeChanged)


@pytest.fixture
def attempt():
    """Anchored here. This range cannot take the second member, and the last is not its concern."""
    return Attempt(
        bundle(
            [row(PUT, b"a", b"1"), row(READ, b"b", read_at=10), row(PUT, b"y")],
            [row(PUT, b"j"), row(PUT, b"f")],
            [row(PUT, b"k", b"3"), row(PUT, b"z")],
            [row(PUT, b"w")],
        )
    )


def test_a_prepared_bundle_locks_only_for_the_members_that_it_admits(range_, attempt):
    vote, after = range_.apply(20, attempt.prepare(), write(put(b"m")))
    assert vote == Vote(prepared_at=20, size=4, skipped=[1])
    assert range_.locked() == ("afk", "bgh")
    assert after.version == 25  # above any version that a member can get from this range's time


@pytest.mark.parametrize("restarts", [False, True])
def test_a_member_that_another_range_skipped_is_dropped_here_too(range_, attempt, restarts):
    before, versions = range_.contents(), [0, 0, 32, 33]
    range_.do(attempt.prepare(), at=20)
    if restarts:
        range_.restart()
    assert range_.do(attempt.decide(34, versions=versions)).versions == versions
    assert range_.do(attempt.decide(0)).versions == versions
    assert (range_.contents(), range_.stored(b"k")) == (before | {b"k": b"3"}, (b"3", 32, 0))


def test_an_aborted_bundle_applies_no_member(range_, attempt):
    before = range_.contents()
    range_.apply(20, attempt.prepare(), attempt.decide(0))
    assert (range_.contents(), range_.locked()) == (before, ("f", "gh"))
