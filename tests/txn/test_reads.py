"""What gets, scans and histories see, what they wait for, and where their pages end."""

from itertools import product

import pytest

from tests.txn.pasts import (
    KEYS,
    SPANS,
    Past,
    collect,
    commit,
    delete,
    failure_of,
    fill,
    numbered,
    prepare,
    put,
    raise_horizon,
    range_over,
    work_in,
    write,
)
from tests.txn.ranges import WHOLE
from txn import queues, reads
from txn.errors import Blocked, RangeChanged
from txn.reads import PAGE_BYTES, PAGE_ROWS, Uncertain, Window
from txn.spans import Span, after
from txn.v1.data_pb2 import Failure, Op

HALF_A_PAGE = bytes(PAGE_BYTES // 2)


@pytest.fixture(params=range(2))
def past(request):
    return Past(request.param, commits=15)


def keys_of(page):
    found, rest = page
    return [row[0] for row in found], rest


def history(range_, window=None, horizon=0):
    machine = range_.machine
    found, next_at = reads.history(machine, b"k", window or Window.newest(machine), horizon)
    return [row[2] for row in found], next_at


def test_a_get_moves_up_to_the_last_version_that_may_have_been_acknowledged_before_it(past):
    for at, ahead, seen in product(range(1, past.now + 1), [-1, 0, 2, 6], [-1, 0, 1, 3, 9]):
        window = Window.uncertain(at, limit=at + ahead, observed=at + seen)
        doubtful = [r for r in past.between(at, at + ahead) if r.prepared_at <= at + max(seen, 0)]
        if doubtful:
            with pytest.raises(Uncertain) as uncertain:
                reads.get(past.machine, KEYS, window)
            assert uncertain.value.timestamp == doubtful[-1].timestamp
        else:
            assert reads.get(past.machine, KEYS, window) == (past.present(KEYS, at), [])
        unread = sorted({row.key for row in doubtful})
        certain = past.present([key for key in KEYS if key not in unread], at)
        assert reads.get(past.machine, KEYS, window, hurried=True) == (certain, unread)


def test_an_uncertain_get_needs_no_version_from_below_the_horizon(range_):
    for stamp in 1, 2, 12:
        range_.put(stamp, b"k")
    collect(range_, 10)
    with pytest.raises(Uncertain) as uncertain:
        range_.read(b"k", Window.uncertain(at=10, limit=20, observed=15))
    assert uncertain.value.timestamp == 12


def test_an_exact_get_reads_one_row_for_each_version_that_it_goes_back(range_):
    for stamp in 1, 2, 3:
        range_.put(stamp, b"k")
    for at in 1, 2, 3:
        with work_in(range_) as work:
            assert range_.read(b"k", Window.exactly(at)) == at
        assert work.total() == 1 + 3 - at


@pytest.mark.parametrize(
    ("window", "waits"),
    [
        (Window.exactly(19), False),
        (Window.exactly(20), True),
        (Window.uncertain(at=10, limit=30, observed=19), False),
        (Window.uncertain(at=10, limit=30, observed=20), True),
        (Window.uncertain(at=10, limit=19, observed=30), False),
        (Window.uncertain(at=20, limit=0, observed=0), True),
    ],
)
def test_a_get_waits_for_just_the_locks_that_may_commit_where_it_can_see(range_, window, waits):
    write(range_, 1, put(b"b"), put(b"k"))
    txn = prepare(range_, 20, put(b"k"), Op(key=b"b", get=Op.Get()))
    hurried = keys_of(reads.get(range_.machine, [b"k", b"b"], window, hurried=True))
    assert hurried == (([b"b"], [b"k"]) if waits else ([b"k", b"b"], []))
    if waits:
        with pytest.raises(Blocked) as blocked:
            range_.read(b"k", window)
        assert (blocked.value.holder, blocked.value.age) == (txn.id, txn.age)


def test_a_get_of_the_newest_waits_for_the_present_lock_but_not_for_the_next(range_):
    first = prepare(range_, 5, put(b"k"))
    window = Window.newest(range_.machine)
    with pytest.raises(Blocked):
        range_.read(b"k", window)
    commit(range_, first, 500)
    prepare(range_, 501, put(b"k"))
    assert range_.read(b"k", window) == 500


@pytest.mark.parametrize(
    ("count", "value"), [(PAGE_ROWS, b""), (2, HALF_A_PAGE)], ids=["rows", "bytes"]
)
def test_a_get_leaves_unread_what_does_not_fit_in_a_page(range_, count, value):
    keys = numbered(count + 2)
    fill(range_, 1, keys, value)
    page = reads.get(range_.machine, keys, Window.exactly(1))
    assert keys_of(page) == (keys[:count], keys[count:])


def test_getting_each_key_gives_its_newest_value_by_position(past):
    keys = [*KEYS, b"b", *KEYS]
    present = {row[0]: row for row in past.present(KEYS, past.now)}
    _, values, versions, expiries = zip(
        *(present.get(k, (k, b"", 0, 0)) for k in keys), strict=True
    )
    expiring = {position: time for position, time in enumerate(expiries) if time}
    assert reads.get_each(past.machine, keys) == ([*values], [*versions], expiring, [])


def test_getting_each_key_skips_those_that_are_locked_or_in_another_range(range_):
    keys = [b"0", b"a", b"k", b"m", b"n"]
    fill(range_, 1, keys)
    write(range_, 2, put(b"m", b"brief", expires_at=99))
    prepare(range_, 5, put(b"k"), Op(key=b"m", get=Op.Get()))
    values, versions, expiries, skipped = reads.get_each(range_.machine, keys)
    assert (values, versions) == ([b"", b"v", b"", b"brief", b""], [0, 1, 0, 2, 0])
    assert (expiries, skipped) == ({3: 99}, [0, 2, 4])


def test_getting_each_key_skips_those_that_do_not_fit_in_a_page(range_):
    fill(range_, 1, numbered(4), HALF_A_PAGE)
    _, versions, _, skipped = reads.get_each(range_.machine, numbered(4))
    assert (versions, skipped) == ([1, 1, 0, 0], [2, 3])


@pytest.mark.parametrize("reverse", [False, True])
def test_the_pages_of_a_scan_hold_what_existed_then(past, reverse):
    for span, at, limit in product(SPANS, range(0, past.now + 1, 2), [0, 1, 2]):
        expected = sorted(past.present(filter(span.holds, KEYS), at), reverse=reverse)
        while not span.is_empty:
            found, span = reads.scan(past.machine, span, at, limit, reverse)
            assert found == expected[: limit or None]
            del expected[: len(found)]
        assert not expected


def test_a_scan_stops_at_the_edge_of_its_range_and_gives_the_rest(range_):
    fill(range_, 1, [b"0", b"a", b"m", b"n"])
    forwards = reads.scan(range_.machine, Span(b"a", b"z"), 1, 0, False)
    backwards = reads.scan(range_.machine, Span(b"", b"n"), 1, 0, True)
    assert keys_of(forwards) == ([b"a", b"m"], Span(b"n", b"z"))
    assert keys_of(backwards) == ([b"m", b"a"], Span(b"", b"a"))


@pytest.mark.parametrize(
    ("start", "end", "reverse"),
    [(b"0", b"c", False), (b"c", b"z", True), (b"n", b"z", False), (b"0", b"a", True)],
)
def test_a_scan_must_begin_in_the_range(range_, start, end, reverse):
    with pytest.raises(RangeChanged):
        reads.scan(range_.machine, Span(start, end), 1, 0, reverse)


def test_keys_and_values_both_count_towards_the_page_of_a_scan(range_):
    keys = numbered(3)
    fill(range_, 1, keys, HALF_A_PAGE[len(keys[0]) :])
    page = reads.scan(range_.machine, WHOLE, 1, 0, False)
    assert keys_of(page) == (keys[:2], Span(after(keys[1]), WHOLE.end))


def test_the_page_of_a_scan_ends_even_if_it_meets_only_absent_keys(range_):
    keys = numbered(PAGE_ROWS + 1)
    fill(range_, 2, keys)
    assert reads.scan(range_.machine, WHOLE, 1, 0, True) == ([], Span(WHOLE.start, keys[1]))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_waits_for_a_new_key_only_in_the_part_that_its_page_covers(range_, reverse):
    write(range_, 1, put(b"b"), put(b"k"))
    prepare(range_, 5, put(b"f"))
    assert len(reads.scan(range_.machine, WHOLE, 4, 2, reverse)[0]) == 2
    assert len(reads.scan(range_.machine, WHOLE, 5, 1, reverse)[0]) == 1
    with pytest.raises(Blocked):
        reads.scan(range_.machine, WHOLE, 5, 2, reverse)


def test_a_page_of_a_queue_waits_for_an_entry_that_may_land_inside_it():
    range_ = range_over(Span(b"q", b"r"))
    slow, quick = (b"qjobs\0" + queues.PENDING + bytes([tag]) * queues.TAG_BYTES for tag in (1, 2))
    prepare(range_, 5, put(slow))
    write(range_, 6, put(quick))
    with pytest.raises(Blocked):
        reads.scan(range_.machine, Span(b"q", b"r"), 9, 1, False)


def test_gets_and_scans_go_back_to_the_horizon_and_no_further(range_):
    range_.put(1, b"k")
    collect(range_, 5)
    for read in (
        lambda at: reads.get(range_.machine, [b"k"], Window.exactly(at)),
        lambda at: reads.scan(range_.machine, WHOLE, at, 0, False),
    ):
        assert read(5)[0] == [(b"k", b"v", 1, 0)]
        assert failure_of(read, 4).code == Failure.HISTORY_EXPIRED


@pytest.mark.parametrize("key", [b"0", b"n"])
def test_a_range_reads_no_key_of_its_neighbours(range_, key):
    with pytest.raises(RangeChanged):
        reads.get(range_.machine, [b"b", key, b"c"], Window.exactly(1))
    with pytest.raises(RangeChanged):
        reads.history(range_.machine, key, Window.exactly(1), 0)


def test_a_history_lists_the_versions_up_to_its_time_newest_first(past):
    for key, at in product(KEYS, range(past.now + 1)):
        expected = [row.found for row in reversed(past.of(key)) if row.timestamp <= at]
        assert reads.history(past.machine, key, Window.exactly(at), 0) == (expected, 0)


@pytest.mark.parametrize(
    ("horizon", "versions"),
    [(19, [30, 20, 10]), (20, [30, 20]), (21, [30]), (29, [30]), (31, [30])],
)
def test_a_history_ends_with_the_value_that_was_current_at_the_horizon(range_, horizon, versions):
    for stamp, op in (5, put(b"k")), (10, put(b"k")), (20, delete(b"k")), (30, put(b"k")):
        write(range_, stamp, op)
    assert history(range_, horizon=horizon) == (versions, 0)


def test_a_history_stays_above_the_horizon_of_the_range_if_that_is_higher(range_):
    for stamp in 5, 10, 20:
        range_.put(stamp, b"k")
    raise_horizon(range_, 10)
    assert history(range_, horizon=1) == ([20, 10], 0)


def test_a_history_waits_for_a_version_that_may_belong_in_it(range_):
    prepare(range_, 5, put(b"k"))
    assert history(range_, Window.exactly(4)) == ([], 0)
    with pytest.raises(Blocked):
        history(range_)


@pytest.mark.parametrize(
    ("count", "value"), [(PAGE_ROWS, b""), (2, HALF_A_PAGE)], ids=["rows", "bytes"]
)
def test_a_long_history_says_where_its_next_page_begins(range_, count, value):
    for stamp in range(1, count + 2):
        fill(range_, stamp, [b"k"], value)
    assert history(range_) == ([*range(count + 1, 1, -1)], 1)
    assert history(range_, Window.exactly(1)) == ([1], 0)
