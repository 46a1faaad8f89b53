"""Keys that are named by their commit."""

import pytest

from txn import queues
from txn.spans import Span

TAG = b"twelve bytes"
PENDING = b"qjobs\0" + b"\xff" * 8 + TAG
STORED = b"qjobs\0" + (258).to_bytes(8) + TAG


def test_a_pending_key_is_stored_under_the_version_of_its_commit():
    assert queues.is_pending(PENDING)
    assert queues.stamped(PENDING, 258) == STORED
    assert queues.version_in(STORED) == 258
    assert queues.pending_form(STORED) == PENDING


def test_a_stored_key_keeps_its_name_when_it_is_written_again():
    assert not queues.is_pending(STORED)
    assert queues.stamped(STORED, 999) == STORED


@pytest.mark.parametrize("key", [b"u" + PENDING[1:], b"u" + STORED[1:]], ids=["pending", "stored"])
def test_a_users_key_is_left_alone_whatever_it_looks_like(key):
    assert not queues.is_pending(key)
    assert queues.stamped(key, 999) == queues.pending_form(key) == key


def test_a_well_formed_key_is_a_name_a_zero_byte_and_a_ticket():
    assert queues.is_well_formed(PENDING) and queues.is_well_formed(STORED)
    for key in STORED[:-1], STORED + b"x", b"qjo\0" + STORED[3:], STORED[5:], b"q" * 20, b"q" * 30:
        assert not queues.is_well_formed(key), key


def test_a_span_that_ends_inside_a_queue_has_its_locks_at_the_end_of_the_queue():
    span = Span(b"qa", STORED)
    assert queues.lock_span(span, Span(b"a", b"z")) == Span(b"qa", b"qjobs\1")


def test_the_locks_of_a_span_are_not_sought_beyond_its_range():
    later = queues.stamped(PENDING, 300)
    assert queues.lock_span(Span(b"qa", STORED), Span(b"a", later)) == Span(b"qa", later)


@pytest.mark.parametrize("end", [b"qjobs", b"qjobs\1", b"ujobs\0x"])
def test_any_other_span_holds_its_own_locks(end):
    assert queues.lock_span(Span(b"qa", end), Span(b"a", b"z")) == Span(b"qa", end)


def test_a_range_begins_in_a_queue_only_at_a_version_that_is_closed():
    assert queues.may_begin_range(STORED, closed=258)
    assert not queues.may_begin_range(STORED, closed=257)
    assert not queues.may_begin_range(b"qjobs\0\1" + bytes(20), closed=258)
    assert queues.may_begin_range(b"u" + PENDING[1:], closed=0)
