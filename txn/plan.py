"""Cuts a write along range boundaries."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from txn import bundles
from txn.locks import Footprint
from txn.spans import Span
from txn.v1.commands_pb2 import Prepare, Txn
from txn.v1.data_pb2 import Op, Reads, Write

RangeOf = Callable[[bytes], Span]
"""The span of the range that is believed to own a key. The range itself checks that."""


def anchor_of(write: Write) -> bytes:
    """The first written key, or failing that the first key. Its range stores the outcome."""
    if write.HasField("bundle"):
        return write.bundle.keys[0]
    ops = write.ops
    if len(ops) > 1 and not write.phase:
        for op in ops:
            if op.WhichOneof("action") not in ("get", "check"):
                return op.key
    return ops[0].key


def has_receipt(write: Write) -> bool:
    return bool(write.ops) and write.ops[0].HasField("receipt")


def is_within(write: Write, span: Span) -> bool:
    if write.HasField("bundle"):
        keys = write.bundle.keys[:] if write.bundle.size else write.bundle.keys[:1]
        return span.holds(min(keys)) and span.holds(max(keys))
    start, end = span
    for op in write.ops[:]:
        if not start <= op.key < end or (op.HasField("delete_range") and op.delete_range.end > end):
            return False
    if not write.HasField("reads"):
        return True
    reads = write.reads
    return all(map(span.holds, reads.keys)) and all(span.covers(Span.of(s)) for s in reads.spans)


def cut_span(span: Span, range_of: RangeOf) -> Iterator[tuple[Span, Span]]:
    """Each range that `span` touches, with its piece of `span`."""
    while not span.is_empty:
        owner = range_of(span.start)
        yield owner, span.clip(owner)
        span = Span(owner.end, span.end)


def cut_reads(reads: Reads, range_of: RangeOf) -> dict[Span, Reads]:
    shares: dict[Span, Reads] = defaultdict(lambda: Reads(version=reads.version))
    for key in reads.keys:
        shares[range_of(key)].keys.append(key)
    for span in reads.spans:
        for owner, piece in cut_span(Span.of(span), range_of):
            shares[owner].spans.append(piece.message())
    return shares


def cut_write(write: Write, txn: Txn, request: bytes, range_of: RangeOf) -> list[Prepare]:
    """One prepare for each range. The first is the anchor's, and carries the record."""
    shares: dict[Span, Prepare] = defaultdict(lambda: Prepare(txn=txn))
    first = shares[range_of(txn.anchor)]
    for position, op in enumerate(write.ops[:]):
        for owner, piece in _cut_op(op, range_of):
            shares[owner].write.ops.append(piece)
            shares[owner].positions.append(position)
    for owner, reads in cut_reads(write.reads, range_of).items():
        shares[owner].write.reads.CopyFrom(reads)
    for owner, bundle in bundles.cut(write.bundle, range_of).items():
        shares[owner].write.bundle.CopyFrom(bundle)
    for prepare in shares.values():
        prepare.write.restoring, participant = write.restoring, prepare.participant
        participant.span.start, participant.span.end = Footprint.of(prepare.write).hull()
        participant.key = txn.anchor if prepare is first else participant.span.start
        first.record.participants.append(participant)
    first.record.txn.CopyFrom(txn)
    first.record.request = request
    first.record.has_receipt = has_receipt(write)
    return list(shares.values())


def _cut_op(op: Op, range_of: RangeOf) -> Iterator[tuple[Span, Op]]:
    if op.HasField("delete_range"):
        for owner, piece in cut_span(Span(op.key, op.delete_range.end), range_of):
            yield owner, Op(key=piece.start, delete_range=Op.DeleteRange(end=piece.end))
    else:
        yield range_of(op.key), op
