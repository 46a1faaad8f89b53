"""The sample of format 2 has no journal, so one is built here as docs/formats.md describes it."""

import asyncio
from random import Random
from zlib import crc32

from kvstore.storage import log
from kvstore.storage.checksum import seal
from kvstore.storage.disk import Changes
from kvstore.storage.journal import Journal
from kvstore.v1.stored_pb2 import Identity, Member
from tests.harness.fake_disk import FakeDisk

ID, EPOCH, SIZE = b"0123456789abcdef", (7).to_bytes(8), 16384
COMMITS = [
    [Changes("meta", [(b"m", b"one")]), Changes("hard", [(b"h", b"")], [b"gone"])],
    [Changes("entries", [(b"e", b"x" * 600)])],
]
ROWS = [
    b"\0\0\1\0\0\0\3mone" + b"\1\0\4\xff\xff\xff\xffgone" + b"\1\0\1\0\0\0\0h",
    b"\2\0\1\0\0\2\x58e" + b"x" * 600,
]


def checksum(offset, data):
    return crc32(ID + offset.to_bytes(8) + data).to_bytes(4)


def page(offset, rows):
    record = EPOCH + len(rows).to_bytes(4) + rows
    record, sectors = checksum(offset, record) + record, b""
    while record:
        content, record = record[:508].ljust(508, b"\0"), record[508:]
        sectors += content + checksum(offset + len(sectors), content)
    return sectors.ljust(4096, b"\0")


FILE = (page(0, ROWS[0]) + page(4096, ROWS[1])).ljust(SIZE, b"\0")


def journal_on(content):
    disk = FakeDisk("disk", Random(0))
    database, file = disk.open("log.mdb", log.TABLES), disk.open_file("journal")
    identity = Identity(format=2, node=Member(directory_id=ID)).SerializeToString()
    tables = database.current().tables
    tables["meta"].update([seal(b"identity", identity), seal(b"journal", EPOCH + SIZE.to_bytes(8))])
    tables["hard"][b"gone"] = b"still in log.mdb"
    file.durable = bytearray(content)
    return Journal(disk, database, log.TABLES), file


def test_a_journal_of_format_2_is_read():
    journal, _ = journal_on(FILE)
    places = ("meta", b"m"), ("hard", b"h"), ("hard", b"gone"), ("entries", b"e")
    assert [journal.get(*place) for place in places] == [b"one", b"", None, b"x" * 600]


def test_a_journal_is_written_in_format_2():
    journal, file = journal_on(bytes(SIZE))
    for commit in COMMITS:
        asyncio.run(journal.commit(commit))
    assert file.durable == FILE
