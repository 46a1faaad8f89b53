import asyncio
import functools
from copy import deepcopy
from random import Random

import pytest

from kvstore.errors import NodeError
from kvstore.storage import log
from kvstore.storage.checksum import Corrupt, seal
from kvstore.storage.disk import Changes, DiskFull
from kvstore.storage.journal import Journal
from kvstore.v1.stored_pb2 import Identity, Member
from tests.harness.fake_disk import FakeDisk
from tests.harness.virtual_loop import VirtualLoop

BIG = bytes(300 << 10)


def story(test):
    @functools.wraps(test)
    def run(**fixtures):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(test(**fixtures))

    return run


@pytest.fixture
def disk():
    return FakeDisk("disk", Random(0))


def opened(disk):
    return Journal(disk, disk.open("log.mdb", log.TABLES), log.TABLES)


def identity(format=2, id=b"ours"):
    message = Identity(format=format, node=Member(directory_id=id))
    return [Changes("meta", [seal(b"identity", message.SerializeToString())])]


def put(value, key=b"k"):
    return [Changes("entries", [(key, value)])]


async def in_use(disk, id=b"ours"):
    journal = opened(disk)
    await journal.commit(identity(id=id))
    await journal.commit([])
    return journal


def in_lmdb(disk, table="entries", key=b"k"):
    return disk.databases["log.mdb"].current().get(table, key)


@story
async def test_a_small_commit_is_read_back_though_it_leaves_lmdb_alone(disk):
    journal = await in_use(disk)
    await journal.commit(put(b"v"))
    assert journal.get("entries", b"k") == opened(disk).get("entries", b"k") == b"v"
    assert in_lmdb(disk) is None


@story
async def test_a_deletion_hides_what_lmdb_holds_and_comes_before_the_puts(disk):
    journal = await in_use(disk)
    await journal.commit(put(BIG))
    await journal.commit([Changes("entries", [(b"again", b"")], [b"k", b"again"])])
    for reader in journal, opened(disk):
        assert (reader.get("entries", b"k"), reader.get("entries", b"again")) == (None, b"")
    await journal.retire()
    assert (in_lmdb(disk), in_lmdb(disk, key=b"again")) == (None, b"")


@pytest.mark.parametrize("commit", [put(BIG, b"big"), identity()], ids=["big", "identity"])
@story
async def test_some_commits_go_to_lmdb_and_take_the_earlier_ones_along(disk, commit):
    journal = await in_use(disk)
    await journal.commit(put(b"v"))
    await journal.commit(commit)
    ((table, [(key, value)], _),) = commit
    assert (in_lmdb(disk), in_lmdb(disk, table, key)) == (b"v", value)


@story
async def test_records_from_before_a_fold_are_not_replayed(disk):
    journal = await in_use(disk)
    await journal.commit(put(b"old"))
    await journal.commit(put(BIG))
    assert opened(disk).get("entries", b"k") == BIG


@story
async def test_after_a_clean_stop_has_begun_lmdb_holds_everything(disk):
    journal = await in_use(disk)
    await asyncio.gather(journal.commit(put(b"under way")), journal.retire())
    assert in_lmdb(disk) == b"under way"
    await journal.commit(put(b"late"))
    assert in_lmdb(disk) == b"late"


@story
async def test_there_is_no_journal_until_format_2_is_stored(disk):
    journal = opened(disk)
    for commit in identity(format=1), put(b"1"), put(b"2"), identity(format=2):
        await journal.commit(commit)
    assert in_lmdb(disk) == b"2" and not disk.files["journal"].durable
    for value in b"3", b"4":
        await journal.commit(put(value))
    assert (in_lmdb(disk), opened(disk).get("entries", b"k")) == (b"3", b"4")


@story
async def test_a_full_disk_does_without_a_journal_until_it_has_room(disk):
    disk.nearly_full = True
    journal = await in_use(disk)
    await journal.commit(put(b"vote"))
    assert in_lmdb(disk) == b"vote" and not disk.files["journal"].durable
    disk.nearly_full = False
    await journal.commit([])
    assert disk.files["journal"].durable


@pytest.mark.parametrize("value", [b"refused", BIG], ids=["record", "fold"])
@story
async def test_a_commit_that_finds_the_disk_full_loses_nothing_and_is_void(disk, value):
    journal = await in_use(disk)
    await journal.commit(put(b"kept"))
    disk.quite_full = True
    with pytest.raises(DiskFull):
        await journal.commit(put(value))
    assert journal.get("entries", b"k") == b"kept"
    disk.quite_full = False
    await journal.commit(put(b"v", b"next"))
    assert in_lmdb(disk) == opened(disk).get("entries", b"k") == b"kept"


@pytest.mark.parametrize("value", [b"v", BIG], ids=["record", "fold"])
@story
async def test_nothing_is_written_after_a_commit_that_was_cancelled(disk, value):
    journal = await in_use(disk)
    disk.sync_seconds = 100
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(journal.commit(put(value)), 1)
    with pytest.raises(NodeError, match="did not finish"):
        await journal.commit(put(b"next"))


@story
async def test_the_journal_of_another_node_is_refused(disk):
    other = FakeDisk("other", Random(0))
    await in_use(disk)
    await (await in_use(other, b"theirs")).commit(put(b"v"))
    disk.files = other.files
    with pytest.raises(Corrupt, match="fails its checksum at byte 0"):
        opened(disk)


@story
async def test_a_log_that_is_older_than_its_journal_is_refused(disk):
    journal = await in_use(disk)
    older = deepcopy(disk.databases)
    await journal.commit(put(BIG))
    await journal.commit(put(b"v"))
    disk.databases = older
    with pytest.raises(Corrupt, match="what came before byte 0"):
        opened(disk)


@story
async def test_a_journal_that_was_cut_short_is_refused(disk):
    await in_use(disk)
    del disk.files["journal"].durable[4096:]
    with pytest.raises(Corrupt, match="cut short"):
        opened(disk)
