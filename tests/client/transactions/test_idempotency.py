"""What `transact` does when its idempotency key comes again with another request."""

import asyncio
import hashlib
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from http import HTTPStatus
from uuid import UUID

import pytest

import kvstore
from kvstore.client.transactions import digests

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pay(tx, name, amount, *_):
    tx.add(name, amount)
    return amount


async def pay_async(tx, *args):
    return pay(tx, *args)


@pytest.fixture
def key(request):
    return request.node.name


@pytest.fixture(params=["blocking", "asyncio"])
def payment(request, cluster, db, key):
    async def through_asyncio(*args, **options):
        async with kvstore.aio.connect(cluster.endpoints) as db:
            return await db.transact(pay_async, *args, idempotency_key=key, **options)

    if request.param == "blocking":
        return partial(db.transact, pay, idempotency_key=key)
    return lambda *args, **options: asyncio.run(through_asyncio(*args, **options))


def test_other_arguments_get_the_first_result_and_a_warning_at_the_callers_line(db, payment):
    assert payment("ann", 30, object()) == payment("ann", 30, object()) == 30
    with pytest.warns(UserWarning, match="other arguments, so this call was not run") as caught:
        assert payment("zoe", 999, object()) == 30
    assert [warning.filename for warning in caught] == [__file__]
    assert db.get_many(["ann", "zoe"]) == [b"30", None]


def test_another_function_with_the_same_arguments_gets_a_warning_too(db, key):
    def refund(tx, name, amount):
        tx.add(name, -amount)

    db.transact(pay, "ann", 30, idempotency_key=key)
    assert db.transact(partial(pay), "ann", 30, idempotency_key=key) == 30
    with pytest.warns(UserWarning, match="another function"):
        db.transact(refund, "ann", 30, idempotency_key=key)
    assert db.get("ann") == b"30"


def test_another_fingerprint_is_an_error_and_the_same_one_outweighs_the_arguments(db, payment):
    assert payment("ann", 30, "try 1", fingerprint="ann 30") == 30
    assert payment("ann", 30, "try 2", fingerprint=b"ann 30") == 30
    for other in "zoe 999", "":
        with pytest.raises(kvstore.InvalidRequest, match="another fingerprint"):
            payment("ann", 30, "try 1", fingerprint=other)
    with pytest.warns(UserWarning):
        assert payment("zoe", 999) == 30
    assert db.get_many(["ann", "zoe"]) == [b"30", None]


def test_a_fingerprint_is_text_or_bytes_and_needs_a_key(db, key):
    with pytest.raises(kvstore.InvalidRequest, match="needs an idempotency_key"):
        db.transact(pay, "ann", 30, fingerprint="f")
    with pytest.raises(kvstore.InvalidRequest, match="fingerprint must be bytes or str"):
        db.transact(pay, "ann", 30, idempotency_key=key, fingerprint=7)
    assert db.get("ann") is None


def test_a_function_may_change_its_arguments(db, key):
    for _ in range(2):
        assert db.transact(lambda tx, items: items.pop(), [1, 2], idempotency_key=key) == 2


@dataclass
class Payment:
    name: str
    amount: int


NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)
ALIKE = [
    [30, 30.0, Decimal("30.00"), Decimal("3e1")],
    [300],
    [-30],
    [0, -0.0],
    [0.1, Decimal("0.10")],
    [10**5000],
    [float("inf")],
    ["30"],
    [b"30", bytearray(b"30")],
    ["\ud800"],
    [None],
    [200, HTTPStatus.OK],
    [[1, 2], (1, 2)],
    [[2, 1]],
    [[[1], 2]],
    [{1, 9}, frozenset([9, 1])],
    [{"name": "ann", "amount": 30}, {"amount": 30, "name": "ann"}, Payment("ann", 30)],
    [Payment("ann", 31)],
    [NOON, NOON.astimezone(timezone(timedelta(hours=2)))],
    [NOON.replace(tzinfo=None)],
    [date(2026, 1, 1)],
    [UUID(int=1)],
    [UUID(int=2)],
    [object(), pay, Payment],
]


def test_plain_data_has_one_digest_just_if_it_is_alike():
    found = [{digests.of_call(pay, [value]) for value in alike} for alike in ALIKE]
    assert [len(each) for each in found] == [1] * len(ALIKE)
    assert len(set().union(*found)) == len(ALIKE)


def test_what_a_partial_binds_counts_and_a_cycle_is_not_compared():
    assert len({digests.of_call(partial(pay, amount=n), ["ann"]) for n in (1, 2)}) == 2
    (cycle := []).append(cycle)
    assert digests.of_call(pay, cycle) == b""


def test_digests_stay_as_they_are_because_receipts_outlive_an_upgrade():
    digest = digests.of_call(pay, ["ann", 30, {"a": [b"x", None]}])
    assert hashlib.sha256(digest).hexdigest().startswith("50d26f48c9ef")
