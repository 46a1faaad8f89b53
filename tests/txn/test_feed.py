"""The changes to a span: each once, in order, and in bounded pages."""

from itertools import product

import pytest

from tests.txn.pasts import (
    SPANS,
    Past,
    collect,
    failure_of,
    fill,
    numbered,
    prepare,
    put,
    range_over,
    work_in,
    write,
)
from tests.txn.ranges import WHOLE
from txn import feed, queues
from txn.errors import Blocked, RangeChanged
from txn.feed import moment_after
from txn.spans import Span
from txn.v1.data_pb2 import Change, Failure

SPAN = Span(b"c", b"f")


def moment(version, key):
    return version.to_bytes(8) + key


def page(range_, start, until, page_bytes=feed.PAGE_BYTES, span=SPAN):
    changes, end = feed.read(range_.machine, span, start, until, page_bytes)
    return [(change.version, change.key) for change in changes], end


def change_of(past, row):
    before = past.at(row.key, row.timestamp - 1)
    old = before and before.value
    return Change(
        key=row.key, old=old, new=row.value, version=row.timestamp, expires_at=row.expires_at
    )


@pytest.mark.parametrize("page_bytes", [1, 1500, feed.PAGE_BYTES])
def test_the_pages_of_a_feed_hold_every_change_once_and_in_order(page_bytes):
    past = Past(0, commits=15)
    for span, since in product(SPANS, range(past.now)):
        until, start, changes = min(since + 9, past.now), moment_after(since), []
        while start != moment_after(until):
            some, end = feed.read(past.machine, span, start, until, page_bytes)
            assert start < end
            changes, start = changes + some, end
        rows = [row for row in past.between(since, until) if span.holds(row.key)]
        assert changes == [change_of(past, row) for row in rows]


def test_a_moment_inside_a_version_has_only_the_version_before_wholly_behind_it():
    assert feed.version_before(moment_after(7)) == feed.version_before(moment(8, b"k")) == 7


def test_with_no_bytes_to_spend_a_feed_finds_the_next_change(range_):
    write(range_, 5, put(b"b"), put(b"f"))
    write(range_, 7, put(b"c"))
    assert page(range_, moment_after(0), 6, page_bytes=0) == ([], moment_after(6))
    assert page(range_, moment_after(0), 7, page_bytes=0) == ([], moment(7, b"c"))


@pytest.mark.parametrize("until", [3, 6])
def test_a_feed_that_is_ahead_of_the_closed_timestamp_stays_where_it_is(range_, until):
    write(range_, 7, put(b"c"), put(b"d"))
    assert page(range_, moment(7, b"d"), until) == ([], moment(7, b"d"))


def test_keys_old_values_and_new_values_all_count_towards_a_page(range_):
    keys = [bytes([letter]) * 1000 for letter in b"cde"]
    for stamp in 1, 2:
        write(range_, stamp, *(put(key, bytes(1000)) for key in keys))
    assert page(range_, moment_after(1), 2, page_bytes=3000) == ([(2, keys[0])], moment(2, keys[1]))


def test_even_the_smallest_changes_fill_a_page(range_):
    write(range_, 1, *(put(key, b"") for key in numbered(100, b"c")))
    changes, _ = page(range_, moment_after(0), 1, page_bytes=1000)
    assert len(changes) == 8


@pytest.mark.parametrize(
    ("last", "end"),
    [(b"b", moment(2, b"c")), (b"d", moment(2, b"d")), (b"f", moment_after(2))],
    ids=["before the span", "in it", "after it"],
)
def test_a_page_ends_after_10000_rows_of_any_range_at_a_place_in_its_own_span(range_, last, end):
    for key in numbered(10_000, b"x"):
        range_.store["history"].put(moment(1, key), b"")
    write(range_, 2, put(last))
    write(range_, 5, put(b"e"))
    assert page(range_, moment_after(0), 9) == ([], end)


def test_an_idle_range_reads_nothing(range_):
    write(range_, 5, put(b"c"))
    fill(range_, 6, [b"x"])
    with work_in(range_) as work:
        assert page(range_, moment_after(5), 9) == ([], moment_after(9))
    assert not work


def test_a_small_quiet_span_of_a_busy_range_is_not_sought_in_the_history(range_):
    write(range_, 5, *map(put, numbered(15, b"c")))
    write(range_, 6, put(b"k"))
    with work_in(range_) as work:
        assert page(range_, moment_after(5), 9) == ([], moment_after(9))
    assert work == {"read latest": 15}


def test_a_change_at_the_end_of_a_big_span_is_found_without_going_through_the_span(range_):
    write(range_, 5, *map(put, numbered(100, b"c")))
    write(range_, 6, put(b"e"))
    with work_in(range_) as work:
        assert page(range_, moment_after(5), 9) == ([(6, b"e")], moment_after(9))
    assert work.total() < 20


def test_a_feed_can_start_at_the_horizon_but_not_below(range_):
    for stamp in 4, 5, 6:
        write(range_, stamp, put(b"c"))
    collect(range_, 5)
    assert page(range_, moment_after(5), 9) == ([(6, b"c")], moment_after(9))
    assert failure_of(page, range_, moment_after(4), 9).code == Failure.HISTORY_EXPIRED


def test_a_range_gives_no_feed_of_keys_that_it_does_not_own(range_):
    with pytest.raises(RangeChanged):
        page(range_, moment_after(0), 9, span=Span(b"m", b"o"))
    with pytest.raises(RangeChanged):
        feed.start_of_watch(range_.machine, Span(b"m", b"o"), 9)


def test_a_watch_waits_to_start_for_a_transaction_that_may_have_been_acknowledged(range_):
    prepare(range_, 5, put(b"k"))
    txn = prepare(range_, 7, put(b"c"))
    assert feed.start_of_watch(range_.machine, SPAN, 6) == 6
    with pytest.raises(Blocked) as blocked:
        feed.start_of_watch(range_.machine, SPAN, 7)
    assert (blocked.value.holder, blocked.value.age) == (txn.id, txn.age)


def test_a_watch_starts_just_below_the_first_xa_transaction_in_its_span(range_):
    for stamp, key in (3, b"k"), (5, b"c"), (7, b"d"):
        prepare(range_, stamp, put(key), is_external=True)
    assert feed.start_of_watch(range_.machine, SPAN, 9) == 4
    assert feed.start_of_watch(range_.machine, WHOLE, 9) == 2


def test_a_watch_of_part_of_a_queue_waits_for_an_entry_that_has_no_name_yet():
    range_ = range_over(Span(b"q", b"r"))
    pending = b"qjobs\0" + queues.PENDING + bytes(queues.TAG_BYTES)
    prepare(range_, 5, put(pending))
    with pytest.raises(Blocked):
        feed.start_of_watch(range_.machine, Span(b"qjobs\0", queues.stamped(pending, 99)), 9)
