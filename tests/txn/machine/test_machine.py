from itertools import count

import pytest

from tests.txn.ranges import Range
from txn.errors import Blocked, Postponed, RangeChanged
from txn.reads import Uncertain, Window
from txn.spans import Span
from txn.v1.data_pb2 import Failure, Op, Reads


def test_a_version_in_the_uncertainty_interval_moves_the_read_up(range_):
    for stamp in 10, 24, 31:
        range_.put(stamp, b"k")
    with pytest.raises(Uncertain) as uncertain:
        range_.read(b"k", Window.uncertain(at=22, limit=27, observed=40))
    assert uncertain.value.timestamp == 24
    assert range_.read(b"k", Window.uncertain(at=24, limit=27, observed=40)) == 24


def test_an_observed_clock_narrows_the_interval(range_):
    for stamp in 10, 24:
        range_.put(stamp, b"k")
    assert range_.read(b"k", Window.uncertain(at=22, limit=27, observed=23)) == 10


def test_an_intent_committed_above_the_observed_clock_is_still_uncertain(range_):
    resolve, window = range_.prepare(23, b"k"), Window.uncertain(at=22, limit=27, observed=23)
    with pytest.raises(Blocked):
        range_.read(b"k", window)
    resolve.version = 26  # another range's leader had the faster clock
    range_.apply(24, resolve)
    with pytest.raises(Uncertain):
        range_.read(b"k", window)
    assert range_.put(25, b"k").version == 27


def test_a_read_does_not_wait_for_a_lock_that_lands_above_it(range_):
    range_.prepare(23, b"k")
    assert range_.read(b"k", Window.exactly(22)) is None


def test_a_read_far_back_on_a_hot_key_takes_few_steps(range_, monkeypatch):
    for stamp in range(1, 10_001):
        range_.machine.versions.write(b"k", b"v", stamp, stamp)
    history, steps = range_.store["history"], []
    look_up = history.get
    monkeypatch.setattr(history, "get", lambda key: steps.append(key) or look_up(key))
    assert range_.read(b"k", Window.exactly(1)) == 1
    assert len(steps) < 64


def test_a_range_refuses_keys_that_it_does_not_own(range_):
    (answer,) = range_.apply(1, range_.write(Op(key=b"b", put=b""), Op(key=b"z", put=b"")))
    assert isinstance(answer, RangeChanged)
    assert range_.read(b"b", Window.exactly(9)) is None


def test_a_retry_finds_its_outcome_in_whichever_range_now_owns_its_key(range_):
    write = range_.write(Op(key=b"k", add=Op.Add(amount="1")))
    (first,) = range_.apply(1, write)
    new_half = Range()
    new_half.machine.span = range_.machine.span = Span(b"h", b"n")
    for table, key, row in filter(None, range_.machine.rows()):
        new_half.store[table].put(key, row)
    assert new_half.apply(2, write) == [first]
    assert new_half.read(b"k", Window.exactly(9)) == 1


def test_an_invalid_command_fails_alone(range_):
    range_.put(1, b"k", b"text")
    adds = [range_.write(Op(key=key, add=Op.Add(amount="1"))) for key in (b"b", b"k", b"b")]
    first, bad, second = range_.apply(2, *adds)
    assert (first.version, bad.failure.code, second.results[0].value) == (
        2,
        Failure.INVALID_REQUEST,
        b"2",
    )


def test_one_entry_cannot_claim_unbounded_memory(range_):
    range_.put(1, b"k", bytes(2 << 20))
    answers = range_.apply(2, *(range_.write(Op(key=b"k", get=Op.Get())) for _ in range(100)))
    assert sum(not isinstance(answer, Postponed) for answer in answers) == 16


@pytest.mark.parametrize("changed", [None, b"b/0005", b"b/4999", b"b/9"])
def test_validating_a_long_scan_reads_the_recent_writes_instead(range_, changed, monkeypatch):
    range_.apply(1, range_.write(*(Op(key=b"b/%04d" % n, put=b"") for n in range(5000))))
    range_.put(2, b"k")
    if changed:
        range_.put(3, changed)
    rows, scan = count(), range_.machine.versions.scan
    monkeypatch.setattr(
        range_.machine.versions,
        "scan",
        lambda span: (r for r, _ in zip(scan(span), rows, strict=False)),
    )
    read = Reads(version=1, spans=[Span(b"b", b"c").message()])
    (outcome,) = range_.apply(4, range_.write(Op(key=b"k", put=b""), reads=read))
    assert (outcome.failure.code == Failure.CONFLICT) == (changed is not None)
    assert next(rows) < 1010
