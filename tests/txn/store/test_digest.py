"""Replicas that agree have the same digest, whenever each works it out. Others do not."""

import pytest

from tests.txn.pasts import BIG, collect, fill, numbered, work_in
from tests.txn.ranges import Range
from txn import queues
from txn.spans import Span
from txn.store.digest import Digest

SPAN = Span(b"a", b"r")
PENDING = b"qjobs\0" + queues.PENDING + bytes(queues.TAG_BYTES)


def begin(range_, locked=(), state=b""):
    return Digest(range_.machine.versions, SPAN, 10, state, locked)


def finish(digest):
    while (result := digest.advance()) is None:
        pass
    return result


def replica_with(key=b"k", value=b"value", timestamp=5, expires_at=0):
    range_ = Range()
    range_.machine.versions.write(key, value, timestamp, timestamp, expires_at)
    return range_


@pytest.mark.parametrize("locked", [[], [b"k", b"j", b"kv"]], ids=["free", "locked"])
def test_any_difference_in_a_key_or_in_the_state_shows(locked):
    replicas = [
        Range(),
        replica_with(),
        replica_with(key=b"j"),
        replica_with(value=b"valuf"),
        replica_with(value=b""),
        replica_with(value=BIG),
        replica_with(key=b"kv", value=b"alue"),
        replica_with(timestamp=10),
        replica_with(expires_at=99),
    ]
    digests = {finish(begin(r, locked, state)) for r in replicas for state in (b"one", b"two")}
    assert len(digests) == 2 * len(replicas)


def test_later_writes_other_ranges_and_collection_make_no_difference():
    busy, idle = replica_with(), replica_with()
    for range_ in busy, idle:
        fill(range_, 6, [b"gone"])
        fill(range_, 7, [b"gone"], None)
    digest = begin(busy)
    fill(busy, 8, [b"0", b"r"])
    fill(busy, 11, [b"k", b"new"])
    collect(busy, 9)
    assert finish(digest) == finish(begin(idle))
    assert digest.keys == 1


@pytest.mark.parametrize(
    "key", [b"k", PENDING, queues.stamped(PENDING, 5)], ids=["plain", "pending", "queued"]
)
def test_a_lock_that_commits_below_the_digest_meanwhile_makes_no_difference(key):
    early, late = (replica_with(b"k" if key == PENDING else key) for _ in range(2))
    expected, digest = finish(begin(early, [key])), begin(late, [key])
    fill(late, 9, [queues.stamped(key, 9)], b"committed")
    assert finish(digest) == expected
    assert digest.keys == 1


def test_the_order_of_the_locks_makes_no_difference(range_):
    keys = numbered(20)
    fill(range_, 1, keys)
    assert finish(begin(range_, keys)) == finish(begin(range_, keys[::-1] + keys))


@pytest.mark.parametrize(
    ("size", "pages"), [(1, [1000, 1000, 1]), (2 << 20, [2, 2, 1])], ids=["rows", "bytes"]
)
def test_a_digest_is_worked_out_in_pages_that_miss_no_key(range_, size, pages):
    fill(range_, 1, numbered(sum(pages)), bytes(size))
    digest = begin(range_)
    for number, rows in enumerate(pages, 1):
        with work_in(range_) as work:
            result = digest.advance()
        assert (work["read latest"], result is not None) == (rows, number == len(pages))
    assert (digest.advance(), digest.keys) == (result, sum(pages))
