"""Each call, on real nodes. "ann", "max" and "zoe" are in three different ranges."""

import asyncio
import inspect
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

import kvstore
from kvstore import Add, Check, ConditionFailed, Delete, Get, InvalidRequest, Put
from kvstore.net.ports import free_addresses

MIB = 1 << 20


def keys_of(entries):
    return [entry.key for entry in entries]


def test_a_value_comes_back_with_its_version(db):
    version = db.put("ann", "é")
    assert db.get(b"ann") == "é".encode()
    assert db.entry("ann") == (b"ann", "é".encode(), version, None)
    assert db.delete("ann") > version
    assert (db.get("ann"), db.entry("ann")) == (None, None)


def test_any_bytes_are_a_key_and_an_empty_value_is_not_absent(db):
    keys = [b"\x00", b"\x00\x00", b"u", b"v", b"\xff", b"\xff" * 1024]
    for key in keys:
        db.put(key, b"")
    assert db.get_many(keys) == [b""] * len(keys)
    assert keys_of(db.scan()) == keys
    assert keys_of(db.scan(b"\xff", reverse=True)) == [b"\xff" * 1024, b"\xff"]


def test_if_version_compares_and_says_what_it_found(db):
    first = db.put("k", "1", if_version=0)
    with pytest.raises(ConditionFailed, match=f"key 'k': it already exists, at version {first}"):
        db.put("k", "2", if_version=0)
    second = db.put("k", "2", if_version=first)
    with pytest.raises(ConditionFailed) as failure:
        db.delete("k", if_version=first)
    assert failure.value.key == b"k"
    db.delete("k", if_version=second)
    db.put("k", "3", if_version=0)
    assert db.get("k") == b"3"


def test_add_counts_from_zero_and_respects_its_minimum(db):
    assert db.add("n", 5) == 5
    assert db.add("n", -5, minimum=0) == 0
    with pytest.raises(ConditionFailed, match="below the minimum of 0"):
        db.add("n", -1, minimum=0)
    assert db.add("n", 10**30) == 10**30
    assert db.get("n") == b"1" + b"0" * 30


@pytest.mark.parametrize("text", ["ten", "", "1.5", " 1", "1_0", "\N{ARABIC-INDIC DIGIT ONE}"])
def test_add_on_text_fails_and_leaves_it(db, text):
    db.put("n", text)
    with pytest.raises(InvalidRequest, match="key 'n': its value is not an integer"):
        db.add("n", 1)
    assert db.get("n") == text.encode()


def test_concurrent_adds_each_get_a_sum_of_their_own(db):
    with ThreadPoolExecutor(32) as pool:
        sums = list(pool.map(lambda _: db.add("n", 1), range(1000)))
    assert sorted(sums) == list(range(1, 1001))


def test_scan_takes_bounds_limits_and_direction_across_ranges(db):
    keys = [b"a", b"g", b"h", b"ha", b"o", b"p", b"z"]
    db.atomic(*(Put(key, key) for key in keys))
    assert keys_of(db.scan("h")) == [b"h", b"ha"]
    assert keys_of(db.scan(start="g", end="p")) == keys[1:5]
    assert keys_of(db.scan(start="g", end="p", reverse=True)) == keys[4:0:-1]
    assert keys_of(db.scan(limit=3)) == keys[:3]
    assert keys_of(db.scan(limit=3, reverse=True)) == keys[:3:-1]
    assert keys_of(db.scan("h", start="h\0")) == [b"ha"]
    for nothing in {"limit": 0}, {"start": "z", "end": "a"}, {"end": ""}:
        assert list(db.scan(**nothing)) == []


def test_a_long_scan_stays_at_one_snapshot(db):
    keys = [b"%c%05d" % (first, n) for first in b"az" for n in range(2500)]
    db.atomic(*(Put(key, "old") for key in keys))
    scan = db.scan()
    first = next(scan)
    db.atomic(Put(keys[-1], "new"), Delete(keys[-2]), Put("zz", "new"))
    assert [(e.key, e.value) for e in (first, *scan)] == [(key, b"old") for key in keys]


def test_the_past_can_be_read_by_version_or_by_time(db):
    first = db.put("past", "1")
    time.sleep(0.01)
    between = datetime.now(UTC)
    time.sleep(0.01)
    second, gone = db.put("past", "2"), db.delete("past")
    assert [db.get("past", at=v) for v in (first - 1, first, second, gone)] == [
        None,
        b"1",
        b"2",
        None,
    ]
    assert db.get("past", at=between) == b"1"
    assert keys_of(db.scan(at=second)) == [b"past"]
    history = [(entry.version, entry.value) for entry in db.history("past")]
    assert history == [(gone, None), (second, b"2"), (first, b"1")]


def test_reads_outside_the_kept_past_are_refused(db):
    with pytest.raises(kvstore.HistoryExpired):
        db.get("k", at=datetime.now(UTC) - timedelta(hours=2))
    with pytest.raises(InvalidRequest, match="in the future"):
        db.get("k", at=datetime.now(UTC) + timedelta(minutes=1))


def test_a_snapshot_does_not_move(db):
    version = db.atomic(Put("ann", "1"), Put("zoe", "1")).version
    with db.snapshot() as view:
        db.atomic(Put("ann", "2"), Delete("zoe"))
        assert view.version >= version
        assert (view.get("ann"), view.get_many(["zoe", "max"])) == (b"1", [b"1", None])
        assert keys_of(view.scan()) == [b"ann", b"zoe"]


def test_atomic_runs_in_order_across_ranges(db):
    db.put("max", "7")
    result = db.atomic(
        Get("zoe"),
        Put("zoe", "1"),
        Add("zoe", 2),
        Check("max", value="7"),
        Get("zoe"),
        Delete("max"),
    )
    assert result.values == [None, None, 3, None, b"3", None]
    assert (db.entry("zoe").version, db.get("max")) == (result.version, None)


@pytest.mark.parametrize(
    "spoiler", [Check("zoe", value="x"), Check("zoe", value=None), Add("zoe", -2, minimum=0)]
)
def test_atomic_is_all_or_none(db, spoiler):
    db.put("zoe", "1")
    with pytest.raises(ConditionFailed, match="zoe"):
        db.atomic(Put("ann", "1"), Put("max", "1"), spoiler)
    assert keys_of(db.scan()) == [b"zoe"]


def test_atomic_never_conflicts(db):
    def move(n):
        a, b = ("ann", "zoe") if n % 2 else ("zoe", "ann")
        return sum(db.atomic(Add(a, -n), Add(b, n)).values)

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(move, range(120))) == {0}
    assert db.get("ann") == b"-60"


def test_delete_range_counts_across_ranges(db):
    db.atomic(*(Put(key, "") for key in ["a", "b", "i", "q", "r"]))
    db.delete("b")
    assert db.delete_range(start="b", end="r") == 2
    assert db.delete_range("nothing") == 0
    assert keys_of(db.scan()) == [b"a", b"r"]


def test_the_largest_requests_work(db):
    big = bytes(range(256)) * (2 * MIB // 256)
    keys = [f"{name}{n}" for name in "az" for n in range(4)]
    db.atomic(*(Put(key, big[:-2]) for key in keys))
    db.put("max", big)
    assert db.get_many([*keys, "max"]) == [big[:-2]] * 8 + [big]
    db.atomic(*(Put(f"{'amz'[n % 3]}/{n}", "") for n in range(10_000)))
    assert db.delete_range("") == 10_009


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda db: db.get(""), "1 to 1,024 bytes"),
        (lambda db: db.put("k" * 1025, ""), "1 to 1,024 bytes"),
        (lambda db: db.put("k", bytes(2 * MIB + 1)), "2 MiB at most"),
        (lambda db: db.put("k", 5), "bytes or str, not int"),
        (lambda db: db.put("k", "\ud800"), "not valid Unicode"),
        (lambda db: db.put("k", "", if_version=-1), "not a version"),
        (lambda db: db.add("k", 1.5), "must be an int"),
        (lambda db: db.get("k", at=datetime.now()), "time zone"),
        (lambda db: db.get("k", timeout=0), "positive number"),
        (lambda db: db.get_many("key"), "list of keys"),
        (lambda db: db.scan(limit=-1), "not negative"),
        (lambda db: db.delete_range(), "give a prefix"),
        (lambda db: db.atomic(Check("k")), "needs a version or a value"),
        (lambda db: db.atomic("k"), "not str"),
        (lambda db: db.atomic(*(Put(str(n), "") for n in range(10_001))), "10,000 writes"),
        (lambda db: db.atomic(*(Put(str(n), bytes(2 * MIB)) for n in range(8))), "16 MiB"),
    ],
)
def test_bad_input_names_its_cause_without_a_cluster(call, cause):
    with kvstore.connect(free_addresses(1)) as db, pytest.raises(InvalidRequest, match=cause):
        call(db)


def test_with_no_node_a_write_is_known_not_to_be_applied():
    (address,) = free_addresses(1)
    message = f"no node answered at {address}; nothing was written"
    with (
        kvstore.connect(address, timeout=0.3) as db,
        pytest.raises(kvstore.Unavailable, match=message),
    ):
        db.put("k", "v")


def test_endpoints_come_from_the_environment(cluster, monkeypatch):
    monkeypatch.setenv("KVSTORE_ENDPOINTS", f" {free_addresses(1)[0]}, {cluster.address(2)} ")
    with kvstore.connect() as db:
        assert db.add("n", 1) == 1
    with pytest.raises(InvalidRequest, match="closed"):
        db.get("n")


def test_the_asyncio_client_works_beside_a_blocking_one(cluster, db, caplog):
    async def increment(tx, key):
        tx.put(key, str(int(await tx.get(key) or 0) + 1))

    async def main():
        async with kvstore.aio.connect(cluster.endpoints) as adb:
            await asyncio.gather(
                *(adb.put(f"k{n:03}", "v") for n in range(500)),
                *(adb.transact(increment, f"n{n % 20}") for n in range(100)),
                *(asyncio.to_thread(db.transact, lambda tx: tx.add("zoe", 1)) for _ in range(50)),
            )
            async with adb.snapshot() as view:
                assert len([entry async for entry in view.scan("k")]) == 500
            assert await adb.get_many(["n0", "n19", "zoe"]) == [b"5", b"5", b"50"]

    asyncio.run(main())
    assert not caplog.records


def test_one_bad_call_in_a_bundle_fails_alone(cluster):
    async def main():
        async with kvstore.aio.connect(cluster.endpoints) as db:
            await db.put("a/text", "x")
            calls = db.add("a/n", 1), db.add("a/text", 1), db.add("a/n", 1), db.delete("a/none")
            return await asyncio.gather(*calls, return_exceptions=True)

    first, bad, second, deleted = asyncio.run(main())
    assert (first, second, type(bad)) == (1, 2, InvalidRequest)
    assert deleted > 0


def test_a_blocking_call_looks_like_its_asyncio_twin_and_is_not_taken_for_async():
    put, twin = kvstore.Client.put, kvstore.aio.Client.put
    assert (put.__name__, put.__doc__) == ("put", twin.__doc__)
    assert inspect.signature(put) == inspect.signature(twin)
    assert not inspect.iscoroutinefunction(inspect.unwrap(put))
