"""How a write is cut along the boundaries of ranges."""

import pytest

from tests.txn.commands import (
    PUT,
    READ,
    Attempt,
    add,
    bundle,
    check,
    cut_at,
    delete,
    delete_range,
    external,
    get,
    put,
    read,
    row,
    single_keys,
    write,
)
from txn.bundles import rows_of
from txn.plan import anchor_of, cut_reads, is_within
from txn.spans import Span
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Participant, Record
from txn.v1.data_pb2 import Write

CUTS = b"h", b"p"


@pytest.mark.parametrize(
    "request_",
    [
        write(put(b"k")),
        write(get(b"k")),
        write(get(b"a"), put(b"k")),
        write(check(b"a"), get(b"b"), delete(b"k"), put(b"c")),
        write(delete_range(b"k", b"m"), put(b"a")),
        write(check(b"k"), get(b"a")),
        external(Write.PREPARE, put(b"a"), gid=b"k"),
        bundle([row(PUT, b"k")], [row(PUT, b"a")]),
    ],
    ids=lambda _: "",
)
def test_the_anchor_is_the_first_key_written_unless_there_is_none_or_a_global_id(request_):
    assert anchor_of(request_) == b"k"


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        (write(put(b"h"), get(b"o\xff")), True),
        (write(put(b"h"), get(b"g\xff")), False),
        (write(put(b"h"), put(b"p")), False),
        (write(delete_range(b"h", b"p")), True),
        (write(delete_range(b"h", b"p\0")), False),
        (write(put(b"k"), reads=read(1, b"h", Span(b"h", b"p"))), True),
        (write(put(b"k"), reads=read(1, b"h", b"p")), False),
        (write(put(b"k"), reads=read(1, Span(b"h", b"i"), Span(b"o", b"q"))), False),
        (bundle([row(PUT, b"k"), row(PUT, b"h")]), True),
        (bundle([row(PUT, b"k"), row(PUT, b"g")]), False),
        (bundle([row(PUT, b"k"), row(READ, b"p")]), False),
        (single_keys(row(PUT, b"k"), row(PUT, b"z")), True),
        (single_keys(row(PUT, b"z"), row(PUT, b"k")), False),
    ],
    ids=lambda value: value if isinstance(value, bool) else "",
)
def test_a_write_suits_one_range_if_all_that_it_needs_lies_there(request_, expected):
    assert is_within(request_, Span(b"h", b"p")) == expected


def test_reads_are_shared_out_at_one_version():
    shares = cut_reads(read(7, b"z", b"a", Span(b"f", b"p"), Span(b"k", b"k")), cut_at(*CUTS))
    assert shares == {
        Span(b"", b"h"): read(7, b"a", Span(b"f", b"h")),
        Span(b"h", b"p"): read(7, Span(b"h", b"p")),
        Span(b"p", b"\xff"): read(7, b"z"),
    }


def test_each_range_gets_its_share_and_the_anchors_comes_first_with_the_record():
    ops = get(b"b"), add(b"k"), delete_range(b"f", b"j"), put(b"c")
    request = write(*ops, reads=read(7, b"m", Span(b"s", b"u")), restoring=True)
    attempt = Attempt(request, CUTS)
    assert [(prepare.write, prepare.positions) for prepare in attempt.prepares] == [
        (
            Write(ops=[ops[1], delete_range(b"h", b"j")], reads=read(7, b"m"), restoring=True),
            [1, 2],
        ),
        (Write(ops=[ops[0], delete_range(b"f", b"h"), ops[3]], restoring=True), [0, 2, 3]),
        (Write(reads=read(7, Span(b"s", b"u")), restoring=True), []),
    ]
    participants = [
        Participant(key=b"k", span=Span(b"h", b"m\0").message()),
        Participant(key=b"b", span=Span(b"b", b"h").message()),
        Participant(key=b"s", span=Span(b"s", b"u").message()),
    ]
    assert [prepare.participant for prepare in attempt.prepares] == participants
    record = Record(txn=attempt.txn, request=identity_of(request), participants=participants)
    assert [prepare.record for prepare in attempt.prepares] == [record, Record(), Record()]


def test_the_rows_of_a_bundle_keep_their_members_when_it_is_cut():
    request = bundle([row(PUT, b"k", b"1"), row(READ, b"b", read_at=7)], [row(PUT, b"i", b"2")])
    shares = [prepare.write.bundle for prepare in Attempt(request, CUTS).prepares]
    assert [(share.size, list(rows_of(share))) for share in shares] == [
        (2, [(0, b"k", b"1", PUT, 0), (1, b"i", b"2", PUT, 0)]),
        (2, [(0, b"b", b"", READ, 7)]),
    ]
