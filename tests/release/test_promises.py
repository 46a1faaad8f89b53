"""What a release has stored still opens, and what was written against it still runs."""

import asyncio
import json
import time
import zipfile

import pytest

from kvstore.backup import archive
from kvstore.saga import Worker
from kvstore.storage import directory
from tests.release import surface
from tests.release.record import BIG_VALUE, BINARY_KEY, SAMPLES, SURFACE, order_saga


def unpack(name, folder):
    with zipfile.ZipFile(SAMPLES / f"{name}.zip") as sample:
        sample.extractall(folder)
    return json.loads((folder / "facts.json").read_text())


def a_minute_after(facts):
    """A clock for the node by which nothing in the sample has expired."""
    return {1: [f"--clock-ms={(facts['zoe'] - time.time_ns()) // 10**6 + 60_000}"]}


async def finish_sagas(db):
    order = order_saga(lambda ctx: "by air")
    working = asyncio.create_task(Worker(db, [order]).run())
    try:
        return [(await order.wait(db, id, timeout=30)).results for id in ("done", "halfway")]
    finally:
        working.cancel()
        await asyncio.wait([working])


def check_what_both_samples_hold(cluster):
    db = cluster.connect()
    assert db.get_many([BINARY_KEY, "gone"]) == [BIG_VALUE, None]
    assert db.entry("lease").expires_at is not None
    assert db.add("paid", 30, idempotency_key="payment-9") == 30
    assert [(user.name, len(user.rights)) for user in cluster.admin().users()] == [("reader", 1)]
    for group, payload in ("billing", b"second"), ("new", b"first"):
        with db.subscribe("orders", group) as messages:
            assert ((message := next(messages)).key, message.payload) == (b"k", payload)
    assert db.run(finish_sagas) == [
        {"charge": {"paid": 5}, "ship": "by sea"},
        {"charge": {"paid": 7}, "ship": "by air"},
    ]


@pytest.mark.parametrize("format", range(1, directory.FORMAT + 1))
def test_a_data_directory_of_each_format_opens_whole(format, new_cluster, tmp_path):
    facts = unpack(f"data-{format}", tmp_path)
    cluster = new_cluster(1, start=False, quirks=a_minute_after(facts), name="sample")
    cluster.config.data_dir.mkdir(exist_ok=True)
    (tmp_path / "node").rename(cluster.config.directory_of(1))
    cluster.start([1])
    db = cluster.connect()

    assert db.prepared() == ["transfer-7"]
    db.commit_prepared("transfer-7")
    assert db.get_many(["ann", "zoe", "late"]) == [b"10", b"109", b"only in the log"]
    assert [db.get("ann", at=at) for at in facts["ann"]] == [b"%d" % n for n in range(20)]
    assert [entry.value for entry in db.history("gone")] == [None, b"soon"]
    check_what_both_samples_hold(cluster)


@pytest.mark.parametrize("format", range(1, archive.FORMAT + 1))
def test_a_backup_of_each_format_restores_whole(format, new_cluster, tmp_path):
    facts = unpack(f"backup-{format}", tmp_path)
    newest, earlier = (new_cluster(1, quirks=a_minute_after(facts)) for _ in range(2))
    assert newest.kvctl("restore", tmp_path / "backup").returncode == 0
    assert earlier.kvctl("restore", tmp_path / "backup", "--at", facts["zoe"]).returncode == 0

    assert earlier.connect().get_many(["zoe", "gone"]) == [b"100", b"soon"]
    assert newest.connect().get_many(["ann", "zoe"]) == [b"19", b"100"]
    check_what_both_samples_hold(newest)


def test_no_released_name_argument_flag_setting_or_route_is_gone():
    assert surface.lost(surface.from_text(SURFACE.read_text()), surface.current()) == []


def test_each_public_name_is_recorded():
    unrecorded = surface.lost(surface.current(), surface.from_text(SURFACE.read_text()))
    assert unrecorded == [], "run `python -m tests.release.record`"
