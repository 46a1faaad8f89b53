"""Spans, against the sets of keys that they stand for."""

from itertools import combinations, pairwise, product

from txn.spans import Span, merged

KEYS = [b"a", b"a\0", b"b", b"c", b"d"]
ALL = [Span(start, end) for start, end in product(KEYS, KEYS)]
PROPER = [Span(start, end) for start, end in combinations(KEYS, 2)]


def keys_in(*spans):
    return {key for start, end in spans for key in KEYS[KEYS.index(start) : KEYS.index(end)]}


def test_a_span_holds_its_start_but_not_its_end():
    for span in ALL:
        assert set(filter(span.holds, KEYS)) == keys_in(span)
        assert span.is_empty == (not keys_in(span))
        assert Span.of(span.message()) == span


def test_the_span_around_a_key_holds_no_other():
    assert keys_in(Span.around(b"a")) == {b"a"}


def test_spans_cover_overlap_and_clip_as_their_keys_do():
    for one, other in product(PROPER, PROPER):
        shared = keys_in(one) & keys_in(other)
        assert one.covers(other) == (shared == keys_in(other))
        assert one.overlaps(other) == bool(shared)
        assert keys_in(one.clip(other)) == shared


def test_merged_spans_hold_the_same_keys_and_are_in_order_apart_and_not_empty():
    for spans in [*product(ALL, repeat=2), *product(PROPER, repeat=3)]:
        result = merged(spans)
        assert keys_in(*result) == keys_in(*spans)
        assert all(one < other for one, other in pairwise(b for span in result for b in span))
