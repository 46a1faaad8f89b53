"""The versions of keys, and the rows that hold them."""

from itertools import combinations, product

import pytest

from tests.txn.pasts import BIG, KEYS, SPANS, Past, collect, contents, work_in
from tests.txn.ranges import WHOLE
from txn.spans import Span
from txn.store.mvcc import INLINE_BYTES


@pytest.fixture(params=range(2))
def past(request):
    return Past(request.param)


@pytest.fixture
def versions(range_):
    return range_.machine.versions


def test_a_key_that_was_never_written_has_no_version(versions):
    assert versions.newest(b"k") is versions.current(b"k") is None
    assert versions.changed_at(b"k") == 0
    assert versions.found(b"k", None) == (b"k", None, 0, 0)


def test_the_newest_version_is_the_last_one_written(versions):
    for stamp, value in enumerate([b"one", BIG, None, b"", None, BIG, BIG + b"!", b"two"] * 3, 10):
        expires_at = 0 if value is None else stamp % 2 * 500
        versions.write(b"key", value, stamp, stamp - 5, expires_at)
        newest = versions.newest(b"key")
        assert versions.found(b"key", newest) == (b"key", value, stamp, expires_at)
        assert (newest.prepared_at, newest.is_deletion) == (stamp - 5, value is None)
        assert list(versions.scan_at(WHOLE, stamp, False)) == [(b"key", value, stamp, expires_at)]
        assert versions.changed_at(b"key") == stamp
        assert versions.current(b"key") == (None if value is None else (value, stamp, expires_at))
        assert versions.size == newest.weight(b"key") == (0 if value is None else 3 + len(value))


def test_deleting_an_absent_key_leaves_no_trace(range_, versions):
    versions.write(b"gone", b"v", 1, 1)
    versions.write(b"gone", None, 2, 2)
    before = contents(range_)
    for key in b"gone", b"never":
        versions.write(key, None, 3, 3)
    assert contents(range_) == before


def test_rewinding_finds_the_version_of_any_time_and_when_it_was_replaced(past):
    for key, at in product(KEYS, range(past.now + 1)):
        version, replaced_at = past.versions.rewind(key, past.versions.newest(key), at)
        row = past.at(key, at)
        assert past.versions.found(key, version) == (row.found if row else (key, None, 0, 0))
        assert replaced_at == next((r.timestamp for r in past.of(key) if r.timestamp > at), 0)


def test_a_scan_gives_each_key_as_it_was_and_no_value_where_it_was_absent(past):
    for span, at in product(SPANS, range(past.now + 1)):
        rows = {key: past.at(key, at) for key in KEYS if span.holds(key)}
        expected = [row.found if row else (key, None, 0, 0) for key, row in rows.items()]
        assert list(past.versions.scan_at(span, at, False)) == expected
        assert list(past.versions.scan_at(span, at, True)) == expected[::-1]


def test_the_changes_between_two_times_include_the_later_but_not_the_earlier(past):
    versions = past.versions
    for since, until in combinations(range(20), 2):
        changed = [row.key for row in past.between(since, until)]
        assert list(filter(WHOLE.holds, versions.written(since, until))) == changed
        for key in KEYS:
            newest = versions.newest(key)
            assert versions.changed_between(key, newest, since, until) == (key in changed)


def test_any_version_of_a_hot_key_is_at_most_16_steps_away_for_each_level(range_, versions):
    for stamp in range(1, 1001):
        versions.write(b"k", b"%d" % stamp, stamp, stamp)
    newest = versions.newest(b"k")
    assert newest.shortcuts == (992, 768)
    with work_in(range_) as work:
        for at in range(1, 1001, 15):
            work.clear()
            assert versions.value(b"k", versions.rewind(b"k", newest, at)[0]) == b"%d" % at
            assert work.total() <= 3 * 16


def test_replacing_a_small_value_reads_one_row_and_writes_two(range_, versions):
    versions.write(b"k", bytes(INLINE_BYTES), 1, 1)
    with work_in(range_) as work:
        versions.write(b"k", bytes(INLINE_BYTES), 2, 2)
    assert work == {"read latest": 1, "write latest": 1, "write history": 1}


def test_a_big_value_is_neither_copied_when_replaced_nor_read_when_skipped(range_, versions):
    with work_in(range_) as work:
        for stamp, value in enumerate([b"first", BIG, BIG], 1):
            versions.write(b"k", value, stamp, stamp)
        assert list(versions.scan_at(WHOLE, 1, False)) == [(b"k", b"first", 1, 0)]
    assert work["read blobs"] == 0
    assert [table for table, _, row in contents(range_) if len(row) > 100] == ["blobs"] * 2


def test_only_the_newest_version_of_a_key_is_listed_to_expire(range_, versions):
    for stamp, expires_at in enumerate([50, 40, 0, 60], 1):
        versions.write(b"k", b"v", stamp, stamp, expires_at)
        listed = [moment for table, moment, _ in contents(range_) if table == "expiries"]
        assert listed == ([expires_at.to_bytes(8) + b"k"] if expires_at else [])


@pytest.mark.parametrize("horizon", [0, 40])
def test_the_rows_of_a_span_are_all_that_the_tables_hold_about_its_keys(past, horizon):
    collect(past.range, horizon)
    for span in SPANS:
        expected = [
            (table, key, row)
            for table, key, row in contents(past.range)
            if table != "outcomes" and span.holds(key if table == "latest" else key[8:])
        ]
        assert sorted(past.versions.rows(span)) == sorted(expected)


def test_an_erased_key_leaves_nothing_that_collection_does_not_take(past):
    past.versions.write(b"b", BIG, past.now, past.now, expires_at=10**6)
    for key, newest in list(past.versions.scan(Span(b"", b"z"))):
        past.versions.erase(key, newest)
        assert past.versions.newest(key) is None
    collect(past.range, past.now + 1)
    assert {table for table, _, _ in contents(past.range)} <= {"outcomes"}


def test_erasing_a_small_lasting_value_writes_one_row(range_, versions):
    versions.write(b"k", b"v", 1, 1)
    newest = versions.newest(b"k")
    with work_in(range_) as work:
        versions.erase(b"k", newest)
    assert work == {"write latest": 1}
