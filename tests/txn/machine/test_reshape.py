"""Splits and merges: locks follow their keys, records their anchors, and no promise is lost."""

import pytest

from tests.txn.commands import (
    PUT,
    Attempt,
    add,
    bundle,
    delete_range,
    get,
    put,
    read,
    row,
    write,
)
from txn.errors import Blocked, RangeChanged
from txn.spans import Span
from txn.v1.commands_pb2 import Vote

LEFT, RIGHT = Span(b"a", b"h"), Span(b"h", b"n")


@pytest.mark.parametrize(
    ("ops", "reads"),
    [
        ([get(b"g"), get(b"h")], None),
        ([], read(0, b"g", b"h")),
        ([], read(0, Span(b"g", b"i"))),
        ([delete_range(b"g", b"i")], None),
    ],
    ids=["gets", "keys", "span", "range deletion"],
)
def test_what_a_prepared_transaction_read_stays_locked_on_both_sides_of_a_split(range_, ops, reads):
    range_.do(Attempt(write(put(b"x"), *ops, reads=reads)).prepare())
    right = range_.split(b"h")
    assert isinstance(range_.do(write(put(b"g"))), Blocked)
    assert isinstance(right.do(write(put(b"h"))), Blocked)
    assert (range_.locked(), right.locked()) == (("", "g"), ("", "h"))


def test_a_span_that_was_read_goes_only_to_the_half_that_it_touches(range_):
    spans = Span(b"b", b"d"), Span(b"h", b"j")
    range_.do(Attempt(write(put(b"x"), reads=read(0, *spans))).prepare())
    halves = range_, range_.split(b"h")
    held = [holder.footprint.read_spans for half in halves for holder in half.machine.locks]
    assert held == [[span] for span in spans]


def test_each_half_commits_its_own_share_of_the_intents(range_):
    attempt = Attempt(write(put(b"x"), put(b"g", b"1"), put(b"h", b"2", ttl_ns=99)))
    range_.do(attempt.prepare())
    right = range_.split(b"h")
    assert (range_.locked(), right.locked()) == (("g", ""), ("h", ""))
    assert isinstance(range_.do(attempt.resolve(9)), RangeChanged)
    range_.do(attempt.resolve(9, within=LEFT))
    assert (range_.contents(), right.contents()) == ({b"g": b"1"}, {})
    right.do(attempt.resolve(9, within=RIGHT))
    assert right.stored(b"h") == (b"2", 9, 100)


def test_the_members_of_a_bundle_keep_their_versions_through_a_split(range_):
    attempt = Attempt(bundle([row(PUT, b"x")], [row(PUT, b"k")], [row(PUT, b"b")]))
    range_.do(attempt.prepare())
    for half in range_, range_.split(b"h"):
        half.do(attempt.resolve(13, within=half.machine.span, versions=[10, 11, 12]))
    assert (range_.stored(b"k"), range_.stored(b"b")) == ((b"", 11, 0), (b"", 12, 0))


def test_a_half_that_a_transaction_never_touched_knows_nothing_of_it(range_):
    range_.do(Attempt(write(put(b"h"), put(b"x"))).prepare())
    range_.split(b"h")
    assert (list(range_.machine.locks), range_.machine.records) == ([], {})


def test_the_record_and_the_vote_are_found_where_the_anchor_went(range_):
    attempt = Attempt(write(add(b"k"), add(b"b"), put(b"x")))
    range_.do(attempt.prepare())
    before = range_.do(attempt.probe())
    right = range_.split(b"h")
    assert isinstance(range_.do(attempt.probe()), RangeChanged)
    assert (range_.machine.records, right.do(attempt.probe())) == ({}, before)


def test_a_prevented_prepare_stays_so_in_whichever_range_gets_its_key(range_):
    attempt = Attempt(write(put(b"x"), put(b"k")))
    range_.do(attempt.probe())
    assert range_.split(b"h").do(attempt.prepare()) == Vote()


def test_those_who_wait_for_a_lock_are_woken_when_it_goes_or_may_have_moved(range_):
    going, moving, absent = (Attempt(write(put(b"x"), put(key))) for key in (b"b", b"k", b"c"))
    range_.apply(1, going.prepare(), moving.prepare(), absent.resolve(0))
    assert range_.machine.take_released() == []
    range_.do(going.resolve(0))
    range_.split(b"h")
    assert range_.machine.take_released() == [going.id, moving.id]
    assert range_.machine.take_released() == []


def test_a_frozen_range_changes_nothing(range_):
    range_.do(write(put(b"k", ttl_ns=5)))
    range_.freeze()
    range_.restart()
    before = range_.machine.save()
    answers = range_.apply(20, write(put(b"b")), write(put(b"c")), history_horizon=10)
    assert [type(answer) for answer in answers] == [RangeChanged, RangeChanged]
    assert (range_.machine.save(), range_.contents()) == (before, {b"k": b"v"})


def _times(range_):
    machine = range_.machine
    horizons = machine.history_horizon, machine.outcome_horizon
    return machine.clock, machine.busy_until, *horizons, machine.expiries.last


def test_both_halves_go_on_from_the_same_times_and_share_out_the_size(range_):
    puts = write(put(b"b", bytes(9), ttl_ns=70), put(b"k", bytes(29)), issued_at=20)
    range_.apply(30, puts, history_horizon=10, outcome_horizon=20)
    range_.apply(41)
    right = range_.split(b"h", left_size=10)
    assert _times(range_) == _times(right) == (40, 30, 10, 20, 100)
    assert [(half.machine.span, half.machine.versions.size) for half in (range_, right)] == [
        (LEFT, 10),
        (RIGHT, 30),
    ]


@pytest.mark.parametrize("ahead", [0, 1], ids=["left", "right"])
def test_a_merged_range_goes_on_from_the_later_times_and_adds_up_the_sizes(range_, ahead):
    halves = [(range_, b"b"), (range_.split(b"h"), b"k")]
    for n, (half, key) in enumerate(halves):
        lead = 100 * (n == ahead)
        request = write(put(key, bytes(9), ttl_ns=70), issued_at=200)
        half.apply(lead + 30, request, history_horizon=lead + 10, outcome_horizon=lead + 20)
        half.apply(lead + 41)
    range_.absorb(halves[1][0])
    assert _times(range_) == (140, 130, 110, 120, 200)
    assert (range_.machine.span, range_.machine.versions.size) == (Span(b"a", b"n"), 20)
    assert range_.do(write(put(b"k"), issued_at=200), at=50).version == 141


def test_a_merged_range_answers_for_each_participant_that_it_took_in(range_):
    attempt = Attempt(write(add(b"k"), add(b"b"), get(b"c"), put(b"x")), cuts=[b"h", b"n"])
    right = range_.split(b"h")
    range_.do(attempt.prepare(b"b"), at=10)
    right.do(attempt.prepare(b"k"), at=20)
    range_.absorb(right)
    assert range_.locked() == ("bk", "c")
    assert [range_.do(attempt.probe(key)).prepared_at for key in (b"b", b"k")] == [10, 20]

    range_.do(attempt.decide(30))
    assert (range_.contents(), range_.locked()) == ({b"b": b"1", b"k": b"1"}, ("", ""))
    assert [range_.do(attempt.prepare(key)) for key in (b"b", b"k")] == [Vote(), Vote()]


def test_one_participants_yes_is_not_taken_for_anothers_after_a_merge(range_):
    attempt = Attempt(write(put(b"x"), put(b"b"), put(b"k")), cuts=[b"h", b"n"])
    range_.do(attempt.prepare(b"b"))
    assert range_.do(attempt.probe(b"k")) == range_.do(attempt.prepare(b"k")) == Vote()
    assert range_.locked() == ("b", "")
