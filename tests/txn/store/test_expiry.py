"""Which keys are due, in a table that all of a node's ranges share."""

from random import Random

import pytest

from tests.txn.pasts import numbered, prepare, put, work_in, write
from tests.txn.ranges import WHOLE
from txn import reads
from txn.errors import Overdue
from txn.store.expiry import Expiries
from txn.v1.data_pb2 import Op


def expire_elsewhere(range_, expires_at):
    for key in numbered(50, b"x"):
        range_.machine.versions.write(key, b"v", expires_at - 1, 1, expires_at)


@pytest.mark.parametrize("seed", range(3))
def test_the_keys_that_are_due_come_in_the_order_of_their_times(range_, seed):
    random, table = Random(seed), range_.store.tables.expiries
    expiries, times = Expiries(table, WHOLE, 0), {}
    for stamp in range(1, 200):
        key, expires_at = random.choice([b"0", b"a", b"b", b"c", b"n"]), random.randrange(12)
        range_.machine.versions.write(key, b"v", stamp, stamp, expires_at)
        if WHOLE.holds(key):
            times[key] = expires_at
            if expires_at:
                expiries.add(expires_at)
        if random.random() < 0.1:  # a restart
            expiries = Expiries(table, WHOLE, expiries.last)
        by = random.randrange(13)
        due = sorted((time, key) for key, time in times.items() if 0 < time <= by)
        assert expiries.first_due(by) == (due[0][0] if due else None)
        assert list(expiries.due(by)) == due


def test_a_range_reads_no_row_before_its_first_key_is_due(range_):
    expire_elsewhere(range_, 10)
    expiries = Expiries(range_.store.tables.expiries, WHOLE, 0)
    expiries.add(30)
    with work_in(range_) as work:
        assert expiries.first_due(29) is None
    assert not work


def test_a_restarted_range_goes_through_the_rows_of_others_only_once(range_):
    expire_elsewhere(range_, 10)
    expiries = Expiries(range_.store.tables.expiries, WHOLE, 99)
    assert expiries.first_due(20) is None
    with work_in(range_) as work:
        assert expiries.first_due(20) is None
    assert not work


def test_a_range_does_not_look_past_its_own_last_expiry(range_):
    expire_elsewhere(range_, 10)
    with work_in(range_) as work:
        assert Expiries(range_.store.tables.expiries, WHOLE, 9).first_due(20) is None
    assert not work


def test_a_read_may_not_get_ahead_of_the_entry_that_deletes_a_key(range_):
    write(range_, 1, put(b"k", expires_at=30))
    reads.check_not_overdue(range_.machine, 29)
    with pytest.raises(Overdue):
        reads.check_not_overdue(range_.machine, 30)
    range_.apply(31)
    reads.check_not_overdue(range_.machine, 40)
    assert [range_.read(b"k", reads.Window.exactly(at)) for at in (29, 30)] == [1, None]


def test_a_key_that_outlives_its_time_under_a_lock_does_not_hold_up_reads(range_):
    write(range_, 1, put(b"k", expires_at=30))
    prepare(range_, 2, Op(key=b"k", get=Op.Get()))
    range_.apply(41)
    reads.check_not_overdue(range_.machine, 40)
    assert range_.read(b"k", reads.Window.exactly(40)) == 1
