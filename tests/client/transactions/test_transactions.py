"""Isolation, on real nodes. "ann", "max" and "zoe" are in three different ranges."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import kvstore
from kvstore import Add, ConditionFailed, Conflict, InvalidRequest, Put


@pytest.fixture
def bank(db):
    db.atomic(Put("ann", "100"), Put("zoe", "100"))
    return db


def test_no_dirty_read(bank):
    tx = bank.transaction()
    tx.put("ann", "0")
    tx.put("zoe", "200")
    assert bank.get_many(["ann", "zoe"]) == [b"100", b"100"]
    tx.rollback()
    assert bank.get_many(["ann", "zoe"]) == [b"100", b"100"]


def test_no_dirty_read_of_a_commit_that_prepares_in_one_range_and_fails_in_another(bank):
    def doomed(_):
        with pytest.raises(ConditionFailed):
            bank.atomic(Put("ann", "dirty"), Add("zoe", -101, minimum=0))

    with ThreadPoolExecutor(4) as pool:
        failures = pool.map(doomed, range(60))
        assert {bank.get("ann") for _ in range(100)} == {b"100"}
        list(failures)


def test_no_lost_update(bank):
    first, second = bank.transaction(), bank.transaction()
    for tx in first, second:
        tx.put("ann", str(int(tx.get("ann")) - 10))
        tx.put("zoe", str(int(tx.get("zoe")) + 10))
    first.commit()
    with pytest.raises(Conflict, match="it changed after the transaction read it"):
        second.commit()
    assert bank.get_many(["ann", "zoe"]) == [b"90", b"110"]


def test_no_read_skew(bank):
    with bank.transaction() as tx:
        assert tx.get_many(["ann", "zoo"]) == [b"100", None]  # both leaders' clocks are now known
        bank.atomic(Add("ann", -10), Add("zoe", 10))
        assert tx.get("zoe") == b"100"


def test_no_read_skew_while_transfers_run(bank):
    def total(tx):
        return int(tx.get("ann")) + int(tx.get("zoe"))

    with ThreadPoolExecutor(2) as pool:
        moves = pool.map(lambda _: bank.atomic(Add("ann", -1), Add("zoe", 1)), range(150))
        for _ in range(40):
            assert bank.transact(total) == 200
            assert sum(map(int, bank.get_many(["ann", "zoe"]))) == 200
            assert sum(int(entry.value) for entry in bank.scan()) == 200
        list(moves)


def test_no_write_skew(bank):
    first, second = bank.transaction(), bank.transaction()
    for tx, own in (first, "ann"), (second, "zoe"):
        assert sum(map(int, tx.get_many(["ann", "zoe"]))) == 200
        tx.put(own, "-100")
    first.commit()
    with pytest.raises(Conflict):
        second.commit()
    assert bank.get("zoe") == b"100"


@pytest.mark.parametrize("reverse", [False, True])
def test_no_phantom(bank, reverse):
    tx = bank.transaction()
    tx.put("count", str(len(list(tx.scan(reverse=reverse)))))
    bank.put("max", "1")
    assert [entry.key for entry in tx.scan(start="d")] == [b"zoe"]
    with pytest.raises(Conflict, match="changed after the transaction read it"):
        tx.commit()


def test_an_absent_key_counts_as_read(db):
    tx = db.transaction()
    assert tx.get("zoe") is None
    tx.put("ann", "alone")
    db.put("zoe", "here")
    with pytest.raises(Conflict):
        tx.commit()


def test_a_limited_scan_conflicts_only_with_what_it_covered(bank):
    with bank.transaction() as tx:
        assert next(tx.scan(limit=1)).key == b"ann"
        tx.put("first", "ann")
        bank.put("bob", "1")
    assert bank.get("first") == b"ann"


def test_a_scan_after_a_read_that_has_gone_stale_still_works(bank):
    with bank.transaction() as tx:
        tx.get("ann")
        bank.put("ann", "0")
        assert [entry.value for entry in tx.scan("z")] == [b"100"]


def test_a_transaction_reads_its_own_writes(bank):
    with bank.transaction() as tx:
        tx.add("ann", 1)
        tx.delete("zoe")
        tx.put("max", "5")
        tx.add("max", 1)
        assert tx.get_many(["ann", "max", "zoe"]) == [b"101", b"6", None]
        assert [entry[:2] for entry in tx.scan(reverse=True)] == [(b"max", b"6"), (b"ann", b"101")]
        assert [entry.key for entry in tx.scan(start="b", limit=1)] == [b"max"]
    assert bank.get_many(["ann", "max", "zoe"]) == [b"101", b"6", None]


def test_blind_writes_never_conflict_with_the_commit_before(db):
    for n in range(30):
        with db.transaction() as tx:
            tx.put("ann", str(n))
            tx.add("zoe", 1)
    assert db.get_many(["ann", "zoe"]) == [b"29", b"30"]


def test_an_exception_rolls_back_and_reaches_the_caller(bank):
    def fail(tx):
        tx.put("ann", "0")
        raise ValueError("insufficient funds")

    with pytest.raises(ValueError, match="insufficient"):
        bank.transact(fail)
    assert bank.get("ann") == b"100"


def test_an_ended_transaction_takes_no_more(db):
    tx = db.transaction()
    tx.put("k", "v")
    assert tx.commit() == db.entry("k").version
    with pytest.raises(InvalidRequest, match="has ended"):
        tx.put("k", "w")


def test_transact_retries_until_every_increment_is_in(bank):
    def move(tx):
        tx.put("ann", str(int(tx.get("ann")) - 1))
        tx.put("zoe", str(int(tx.get("zoe")) + 1))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: bank.transact(move), range(80)))
    assert bank.get_many(["ann", "zoe"]) == [b"20", b"180"]


def test_transactions_that_commit_together_stay_independent(cluster):
    async def main():
        async with kvstore.aio.connect(cluster.endpoints) as db:
            txs = [db.transaction() for _ in range(4)]
            for tx, (read, written) in zip(txs, ["az", "za", "bx", "cy"], strict=True):
                await tx.get(read)
                tx.put(written, "w")
            await db.put("b", "changed")
            return await asyncio.gather(*(tx.commit() for tx in txs), return_exceptions=True)

    first, skewed, stale, unrelated = asyncio.run(main())
    assert (type(skewed), type(stale)) == (Conflict, Conflict)
    assert 0 < first < unrelated


def test_strict_replies_only_when_every_clock_has_passed_its_version(db):
    with db.transaction(strict=True) as tx:
        tx.put("k", "v")
        version = tx.commit()
    assert time.time_ns() > version + 250_000_000
