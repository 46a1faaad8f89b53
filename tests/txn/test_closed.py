"""Time in one range: when keys expire, and up to when nothing more can commit."""

from random import Random

import pytest

from tests.txn.commands import (
    PUT,
    Attempt,
    bundle,
    get,
    put,
    row,
    single_keys,
    write,
)
from txn import reads
from txn.clock import END_OF_TIME, HybridClock
from txn.errors import Blocked, Overdue, Postponed
from txn.machine import range_machine
from txn.spans import Span
from txn.v1.commands_pb2 import Resolve, Vote
from txn.v1.data_pb2 import Write


def deleted_at(range_, key):
    newest = range_.machine.versions.newest(key)
    return newest.timestamp if newest.is_deletion else None


def test_a_range_is_closed_at_its_clock_or_at_what_it_was_promised(range_):
    range_.put(10, b"k")
    assert [range_.machine.closed(promised) for promised in (0, 9, 11)] == [10, 10, 11]


def test_an_intent_holds_back_the_closed_timestamp_of_its_span_and_a_read_lock_does_not(range_):
    reader, writer = (Attempt(write(put(b"x"), op)) for op in (get(b"b"), put(b"k")))
    range_.do(reader.prepare(), at=5)
    range_.do(writer.prepare(), at=10)
    closed = range_.machine.closed
    assert [closed(50), closed(50, Span(b"k", b"l")), closed(50, Span(b"a", b"k"))] == [9, 9, 50]
    range_.do(writer.resolve(10), at=51)
    assert closed(50) == 51


def test_a_key_that_is_due_holds_back_the_closed_timestamp(range_):
    range_.do(write(put(b"k", ttl_ns=20)), at=10)
    assert [range_.machine.closed(promised) for promised in (28, 29, 30, 50)] == [28, 29, 29, 29]


def test_a_key_is_deleted_at_its_time_by_the_first_entry_that_passes_it(range_):
    range_.do(write(put(b"b", ttl_ns=20), put(b"c", ttl_ns=20), put(b"d", ttl_ns=25)), at=10)
    range_.restart()
    range_.apply(30)
    assert len(range_.contents()) == 3
    assert range_.do(write(get(b"d")), at=36).results[0].value == b""
    assert [deleted_at(range_, key) for key in (b"b", b"c", b"d")] == [30, 30, 35]


def test_keys_without_a_lifetime_cost_no_search_for_those_that_are_due(range_, monkeypatch):
    range_.do(write(put(b"b", ttl_ns=90)), at=10)
    range_.apply(20)
    monkeypatch.setattr(range_.store["expiries"], "scan", lambda *_: pytest.fail("it searched"))
    range_.put(30, b"k")
    assert range_.machine.closed(99) == 99


def test_a_key_outlives_its_time_while_it_is_locked_and_then_goes_above_all_before(range_):
    range_.do(write(put(b"k", ttl_ns=20)), at=10)
    reader = Attempt(write(put(b"x"), get(b"k")))
    range_.do(reader.prepare())
    range_.apply(40)
    range_.do(reader.resolve(45), at=50)
    assert range_.contents() == {b"k": b"v"}
    range_.apply(60)
    assert deleted_at(range_, b"k") == 51


def test_commands_wait_until_every_key_that_is_due_has_gone(range_, monkeypatch):
    monkeypatch.setattr(range_machine, "_EXPIRIES_PER_BATCH", 2)
    range_.do(write(*(put(key, ttl_ns=20) for key in (b"b", b"c", b"d"))), at=10)
    request = write(put(b"k"))
    assert isinstance(range_.do(request, at=40), Postponed)
    assert (range_.contents(), range_.machine.closed(40)) == ({b"d": b"v"}, 30)
    assert range_.do(request, at=50).version == 50
    assert [deleted_at(range_, key) for key in (b"b", b"c", b"d")] == [30, 30, 31]


def test_a_range_is_busy_until_its_last_command_or_expiry_and_no_longer(range_):
    range_.apply(10, write(put(b"k", ttl_ns=20)), write(put(b"b")))
    range_.apply(20)
    range_.restart()
    assert (range_.machine.busy_until, range_.machine.clock) == (11, 19)
    range_.apply(40)
    assert (range_.machine.busy_until, range_.machine.clock) == (30, 39)


class Leader:
    """Stamps entries as a real one does, by a clock that may not move between them."""

    def __init__(self, range_, random):
        self.range, self.random = range_, random
        self.clock = HybridClock(lambda: 0)
        self.prepared = []

    def command(self):
        random = self.random
        key, other = random.sample([b"b", b"c", b"d", b"e", b"f"], 2)
        expiring = put(key, ttl_ns=random.randint(1, 12))
        match random.randrange(7):
            case 0:
                return single_keys(row(PUT, key), row(PUT, other))
            case 1:
                return bundle([row(PUT, key)], [row(PUT, other)])
            case 2:
                return Attempt(write(put(b"x"), random.choice([expiring, get(key)]))).prepare()
            case 3 | 4 if self.prepared:
                resolve, prepared_at = self.prepared.pop(random.randrange(len(self.prepared)))
                # The message that brings a version brings a clock that has reached it.
                resolve.version = random.randint(prepared_at, self.clock.now() + 3)
                self.clock.observe(resolve.version)
                return resolve
        return write(expiring, put(other, ttl_ns=random.randint(1, 12)))

    def make_entry(self):
        commands = [self.command() for _ in range(self.random.randrange(4))]
        count = sum(1 + len(c.bundle.keys) if isinstance(c, Write) else 1 for c in commands)
        answers = self.range.apply(self.clock.reserve(1 + max(1, count)) + 1, *commands)
        for command, answer in zip(commands, answers, strict=True):
            if isinstance(answer, Vote):
                resolve = Resolve(txn_id=command.txn.id, span=command.participant.span)
                self.prepared.append((resolve, answer.prepared_at))
            elif isinstance(command, Resolve) and isinstance(answer, Postponed):
                self.prepared.append((command, command.version))

    def reads_at(self, at):
        """Whether a read of the whole range would be answered without waiting."""
        try:
            reads.check_not_overdue(self.range.machine, at)
            reads.wait_for_writers(self.range.machine, self.range.machine.span, at)
        except (Overdue, Blocked):
            return False
        return True


@pytest.mark.parametrize("seed", range(6))
def test_nothing_lands_at_or_below_a_read_or_a_closed_timestamp_or_beyond_its_entry(
    range_, seed, monkeypatch
):
    monkeypatch.setattr(range_machine, "_EXPIRIES_PER_BATCH", 2 + seed)
    leader = Leader(range_, random := Random(seed))
    for _ in range(150):
        leader.clock.observe(leader.clock.now() + random.choice([0, 0, 0, 1, 9]))
        now = leader.clock.now()
        settled = max(range_.machine.closed(now), now if leader.reads_at(now) else 0)
        before = set(range_.machine.versions.replacements(b"", END_OF_TIME))
        leader.make_entry()
        for moment, _ in set(range_.machine.versions.replacements(b"", END_OF_TIME)) - before:
            assert settled < int.from_bytes(moment[:8]) <= range_.machine.clock
        assert range_.machine.clock <= leader.clock.now()
