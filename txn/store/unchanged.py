"""Whether what a transaction has read still holds."""

from itertools import islice

from txn.errors import Refused
from txn.spans import Span
from txn.store.mvcc import Versions
from txn.v1.data_pb2 import Failure, Reads

_SMALL_SPAN_ROWS = 1000
_CHANGED = "changed after the transaction read it; run the transaction again"


def check_unchanged(versions: Versions, horizon: int, reads: Reads, until: int) -> None:
    since = reads.version
    if since < horizon:
        raise Refused(Failure.HISTORY_EXPIRED, "the transaction was open longer than `history`")
    for key in reads.keys[:]:
        if versions.changed_between(key, versions.newest(key), since, until):
            raise Refused(Failure.CONFLICT, f"it {_CHANGED}", key)
    for span in reads.spans[:]:
        _check_span(versions, horizon, Span.of(span), since, until)


def _check_span(versions: Versions, horizon: int, span: Span, since: int, until: int) -> None:
    # Replicas collect old deletions at different times, so those must not count as rows.
    rows = (r for r in versions.scan(span) if r[1].timestamp > horizon or not r[1].is_deletion)
    for key, newest in islice(rows, _SMALL_SPAN_ROWS):
        if versions.changed_between(key, newest, since, until):
            raise Refused(Failure.CONFLICT, f"it {_CHANGED}", key)
    # Scanning either the rest of the span or the recent writes finds a change, so stop when the
    # shorter ends. Which that is differs between replicas, and so the failure names no key.
    for (key, newest), written in zip(rows, versions.written(since, until), strict=False):
        if span.holds(written) or versions.changed_between(key, newest, since, until):
            raise Refused(Failure.CONFLICT, f"a span {_CHANGED}")
