"""Whether what a transaction has read still holds."""

from itertools import combinations

import pytest

from tests.txn.pasts import (
    KEYS,
    SPANS,
    Past,
    collect,
    failure_of,
    fill,
    numbered,
    prepare,
    put,
    raise_horizon,
    work_in,
)
from txn import reads
from txn.errors import Blocked, RangeChanged
from txn.spans import Span
from txn.v1.data_pb2 import Failure, Reads

LONG = Span(b"b", b"c")


def recheck(range_, since, until, keys=(), spans=()):
    read = Reads(version=since, keys=keys, spans=[span.message() for span in spans])
    return failure_of(reads.recheck, range_.machine, read, until)


def test_a_read_conflicts_with_just_the_writes_after_it_and_up_to_the_new_time():
    past = Past(0, commits=8)
    for since, until in combinations(range(past.now + 1), 2):
        changed = {row.key for row in past.between(since, until)}
        for span in SPANS:
            keys = list(filter(span.holds, KEYS))
            expected = [(Failure.CONFLICT, key) for key in keys if key in changed][:1]
            for read in {"keys": keys}, {"spans": [span]}:
                failure = recheck(past.range, since, until, **read)
                assert ([(failure.code, failure.key)] if failure else []) == expected


def test_a_key_deleted_from_a_span_is_a_conflict(range_):
    fill(range_, 1, [b"bk"])
    fill(range_, 11, [b"bk"], None)
    raise_horizon(range_, 10)
    failure = recheck(range_, 10, 20, spans=[LONG])
    assert (failure.code, failure.key) == (Failure.CONFLICT, b"bk")


def test_a_read_from_below_the_horizon_cannot_be_vouched_for(range_):
    raise_horizon(range_, 10)
    assert recheck(range_, 10, 20, [b"k"]) is None
    assert recheck(range_, 9, 20, [b"k"]).code == Failure.HISTORY_EXPIRED


@pytest.mark.parametrize("read", [{"keys": [b"a", b"bk"]}, {"spans": [SPANS[1], LONG]}])
def test_a_recheck_waits_for_a_writer_that_may_commit_by_the_new_time(range_, read):
    prepare(range_, 15, put(b"bk"))
    assert recheck(range_, 10, 14, **read) is None
    with pytest.raises(Blocked):
        recheck(range_, 10, 15, **read)


@pytest.mark.parametrize("read", [{"keys": [b"a", b"n"]}, {"spans": [LONG, Span(b"m", b"o")]}])
def test_a_range_vouches_only_for_its_own_keys(range_, read):
    with pytest.raises(RangeChanged):
        recheck(range_, 10, 20, **read)


@pytest.mark.parametrize("others", [0, 30], ids=["quiet node", "busy node"])
def test_a_change_far_into_a_long_span_is_a_conflict_that_names_no_key(range_, others):
    keys = numbered(1020)
    fill(range_, 1, keys)
    fill(range_, 11, numbered(others, b"x"))
    fill(range_, 12, keys[-1:])
    assert recheck(range_, 10, 11, spans=[LONG]) is None
    failure = recheck(range_, 10, 12, spans=[LONG])
    assert (failure.code, failure.key) == (Failure.CONFLICT, b"")


@pytest.mark.parametrize(("rest", "writes"), [(5, 100), (100, 5)])
def test_a_long_span_costs_its_rest_or_the_recent_writes_whichever_is_less(range_, rest, writes):
    fill(range_, 1, numbered(1000 + rest))
    fill(range_, 11, numbered(writes, b"x"))
    with work_in(range_) as work:
        assert recheck(range_, 10, 20, spans=[LONG]) is None
    assert work.total() <= 1000 + 2 * 5 + 1


def test_the_failure_is_the_same_whether_or_not_old_deletions_have_been_collected(range_):
    *deleted, changed = numbered(1001)
    fill(range_, 1, deleted)
    fill(range_, 2, deleted, None)
    fill(range_, 11, [changed])
    raise_horizon(range_, 5)
    failure = recheck(range_, 10, 20, spans=[LONG])
    collect(range_, 5)
    assert recheck(range_, 10, 20, spans=[LONG]) == failure
    assert failure.key == changed


def test_keys_older_than_the_horizon_count_towards_the_length_of_a_span(range_):
    *old, changed = numbered(1001)
    fill(range_, 1, old)
    fill(range_, 11, [changed])
    raise_horizon(range_, 5)
    assert recheck(range_, 10, 20, spans=[LONG]).key == b""
