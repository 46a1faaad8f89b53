"""Collection drops all that no reader needs, and nothing else."""

import pytest

from tests.txn.pasts import BIG, KEYS, Past, collect, contents, fill, numbered, work_in
from txn import reads
from txn.reads import Window
from txn.store.garbage import Sweep
from txn.store.outcomes import Outcomes, identity
from txn.v1.data_pb2 import Outcome


def moments_in(range_, table):
    rows = range_.store[table].scan(b"", b"\xff")
    return [(int.from_bytes(moment[:8]), moment[8:]) for moment, _ in rows]


@pytest.mark.parametrize("seed", range(2))
def test_reads_from_the_horizon_on_are_the_same_after_collection(seed):
    past = Past(seed)
    for horizon in range(0, past.now, 7):
        collect(past.range, horizon)
        for at in range(horizon, past.now + 1):
            assert reads.get(past.machine, KEYS, Window.exactly(at))[0] == past.present(KEYS, at)


def test_once_the_horizon_has_passed_only_the_current_values_are_left(range_):
    lives = {b"b": [BIG, b"v", BIG], b"c": [b"v", BIG, None], b"d": [b"v", None, b"v"]}
    for key, values in lives.items():
        for stamp, value in enumerate(values, 1):
            range_.machine.versions.write(key, value, stamp, stamp)
    collect(range_, 4)
    assert [row[:2] for row in contents(range_)] == [
        ("latest", b"b"),
        ("latest", b"d"),
        ("blobs", (3).to_bytes(8) + b"b"),
    ]


def test_a_deletion_is_kept_until_the_horizon_has_passed_it(range_):
    fill(range_, 1, [b"k"])
    fill(range_, 5, [b"k"], None)
    collect(range_, 5)
    assert range_.machine.versions.changed_at(b"k") == 5
    collect(range_, 6)
    assert contents(range_) == []


def test_collecting_a_small_version_writes_one_row(range_):
    for stamp in 1, 2, 3:
        fill(range_, stamp, [b"k"])
    with work_in(range_) as work:
        collect(range_, 4)
    assert {name: rows for name, rows in work.items() if "write" in name} == {"write history": 3}


def test_each_key_is_collected_by_the_horizon_of_its_own_range_and_only_before_the_bound(range_):
    for stamp in 1, 2, 3, 4:
        fill(range_, stamp, [b"b", b"x"])
    Sweep.of_history(range_.store.tables).advance(4, {b"b": 3, b"x": 9}.get)
    assert moments_in(range_, "history") == [(3, b"b"), (4, b"b"), (4, b"x")]


def test_outcomes_are_forgotten_by_the_horizon_of_the_range_that_owns_their_key(range_):
    outcomes = Outcomes(range_.store.tables.outcomes)
    requests = [(identity(time, bytes(16)), key) for time in (1, 2) for key in (b"b", b"x")]
    for request in requests:
        outcomes.put(*request, Outcome(version=7))
    Sweep.of_outcomes(range_.store.tables).advance(9, {b"b": 2, b"x": 1}.get)
    assert [outcomes.get(*request) is not None for request in requests] == [False, *[True] * 3]


def test_a_sweep_goes_in_pages_and_says_whether_there_may_be_more(range_):
    fill(range_, 1, numbered(600))
    sweep = Sweep.of_history(range_.store.tables)
    pages = [(sweep.advance(9, lambda _: 9), len(moments_in(range_, "history"))) for _ in range(4)]
    assert pages == [(True, 350), (True, 100), (False, 0), (False, 0)]


def test_a_sweep_returns_to_the_rows_of_a_range_that_was_behind_only_when_it_starts_over(range_):
    fill(range_, 1, [b"b", b"c"])
    sweep = Sweep.of_history(range_.store.tables)
    sweep.advance(9, lambda _: 0)
    sweep.advance(9, lambda _: 9)
    assert moments_in(range_, "history") == [(1, b"b"), (1, b"c")]
    sweep.start_over()
    sweep.advance(9, lambda _: 9)
    assert moments_in(range_, "history") == []
