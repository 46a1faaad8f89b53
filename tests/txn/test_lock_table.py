"""Who stands in whose way, against plain sets of keys."""

import weakref
from random import Random

import pytest

from tests.txn.commands import (
    ADD,
    PUT,
    READ,
    add,
    bundle,
    check,
    delete,
    delete_range,
    get,
    put,
    read,
    row,
    write,
)
from txn import locks
from txn.locks import Footprint, Holder, LockTable
from txn.spans import Span

KEYS = [bytes([letter]) for letter in b"abcdefghij"]


def test_a_footprint_tells_what_is_written_from_what_is_only_read():
    ops = put(b"a"), get(b"b"), delete(b"c"), check(b"d"), add(b"e"), delete_range(b"f", b"g")
    assert Footprint.of(write(*ops, reads=read(1, b"h", Span(b"i", b"j")))) == Footprint(
        [b"a", b"c", b"e"], [b"h", b"b", b"d"], [Span(b"i", b"j")], [Span(b"f", b"g")]
    )
    mixed = bundle([row(PUT, b"a"), row(READ, b"b")], [row(ADD, b"c")])
    assert Footprint.of(mixed) == Footprint([b"a", b"c"], [b"b"])
    assert Footprint.of(bundle([row(PUT, b"a")])) == Footprint([b"a"])


@pytest.mark.parametrize(
    ("footprint", "hull"),
    [
        (Footprint([b"c"], [b"e", b"b"]), Span(b"b", b"e\0")),
        (Footprint([], [], [Span(b"c", b"f")], [Span(b"b", b"d")]), Span(b"b", b"f")),
        (Footprint([b"a"], [], [Span(b"c", b"f")]), Span(b"a", b"f")),
    ],
)
def test_a_hull_is_no_wider_than_it_must_be(footprint, hull):
    assert footprint.hull() == hull


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (Footprint(writes=[b"c"]), Footprint(read_spans=[Span(b"c", b"d")])),
        (Footprint(reads=[b"c"]), Footprint(write_spans=[Span(b"c", b"d")])),
    ],
)
def test_a_span_meets_a_key_in_it_whichever_came_first(one, other):
    for held, wanted in (one, other), (other, one):
        table, holder = LockTable(), Holder(b"id", 0, held, Span(b"a", b"z"))
        table.acquire(holder)
        assert list(table.conflicts(wanted)) == [holder]


def _span(random):
    start = random.randrange(len(KEYS) - 1)
    return Span(KEYS[start], random.choice(KEYS[start + 1 : start + 4]))


def _footprint(random):
    def spans():
        return [_span(random) for _ in range(random.choice([0, 0, 0, 1, 3]))]

    writes, reads = (random.sample(KEYS, random.choice([0, 1, 2])) for _ in range(2))
    return Footprint(writes, reads, spans(), spans())


def _written(footprint):
    return {*footprint.writes, *(k for s in footprint.write_spans for k in KEYS if s.holds(k))}


def _touched(footprint):
    in_spans = [key for span in footprint.read_spans for key in KEYS if span.holds(key)]
    return {*_written(footprint), *footprint.reads, *in_spans}


def _meet(one, other):
    return _written(one) & _touched(other) or _written(other) & _touched(one)


@pytest.mark.parametrize("seed", range(3))
def test_a_holder_is_in_the_way_if_either_writes_what_the_other_touches(seed):
    random, table, held = Random(seed), LockTable(), []
    for _ in range(200):
        id = b"%d" % random.randrange(3)
        if random.random() < 0.5:
            held.append(Holder(id, 0, _footprint(random), Span(b"a", b"z")))
            table.acquire(held[-1])
        else:
            assert table.release(id) == [holder for holder in held if holder.id == id]
            held = [holder for holder in held if holder.id != id]
        wanted, key, span = _footprint(random), random.choice(KEYS), _span(random)
        assert set(table) == set(held)
        assert set(table.conflicts(wanted)) == {h for h in held if _meet(h.footprint, wanted)}
        assert table.is_held(key) == any(key in _touched(h.footprint) for h in held)
        assert list(table.writers_of(key)) == [h for h in held if key in h.footprint.writes]
        assert set(table.writers_in(span)) == {
            h for h in held if any(span.holds(key) for key in h.footprint.writes)
        }


class _Counted(list):
    """Keys that tell how often they were gone through."""

    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


def test_the_keys_of_a_big_transaction_are_not_gone_through_for_requests_elsewhere():
    table, keys = LockTable(), _Counted([b"a", b"b"])
    table.acquire(Holder(b"big", 0, Footprint(keys, keys), Span(b"a", b"c")))
    keys.passes = 0
    assert not table.is_held(b"k")
    assert not any(table.conflicts(Footprint([b"k"], [b"l"])))
    assert not any(table.writers_in(Span(b"k", b"m")))
    assert keys.passes == 0


def test_a_request_for_keys_is_not_compared_with_each_holder_of_keys(monkeypatch):
    table = LockTable()
    table.acquire(Holder(b"id", 0, Footprint([b"a"]), Span(b"a", b"b")))
    monkeypatch.setattr(locks, "_spans_meet", lambda *_: pytest.fail("they were compared"))
    assert not any(table.conflicts(Footprint([b"k"], [b"l"])))


def test_nothing_of_a_holder_is_kept_once_it_is_released():
    table, keys = LockTable(), _Counted([b"a"])
    table.acquire(Holder(b"id", 0, Footprint(keys, keys, [Span(b"b", b"c")]), Span(b"a", b"c")))
    table.release(b"id")
    kept, keys = weakref.ref(keys), None
    assert kept() is None
