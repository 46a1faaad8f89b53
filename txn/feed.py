"""The changes to a span, read out of `history`. A *moment* is a version followed by a key."""

from itertools import islice

from txn import limits, queues
from txn.errors import Blocked
from txn.machine.state import RangeState
from txn.reads import check_kept
from txn.spans import Span
from txn.store.mvcc import Version
from txn.v1.data_pb2 import Change

PAGE_BYTES = limits.MIB // 2
_PAGE_ROWS = 10_000
_CHANGE_BYTES = 128
_SMALL_SPAN_ROWS = 16


def moment_after(version: int) -> bytes:
    return (version + 1).to_bytes(8)


def version_before(moment: bytes) -> int:
    """The last version that lies wholly before the moment."""
    return int.from_bytes(moment[:8]) - 1


def start_of_watch(state: RangeState, span: Span, now: int) -> int:
    """`now`, or the version just below an XA transaction that has prepared in the span.

    Any other transaction is waited for: it may have been acknowledged, and is over in a moment.
    """
    state.check_covers(span)
    writers = state.locks.writers_in(queues.lock_span(span, state.span))
    earlier = [holder for holder in writers if holder.prepared_at <= now]
    for holder in earlier:
        if not holder.is_external:
            raise Blocked(holder.id, holder.age)
    return min([now, *(holder.prepared_at - 1 for holder in earlier)])


def read(
    state: RangeState, span: Span, start: bytes, until: int, page_bytes: int
) -> tuple[list[Change], bytes]:
    """A page of the changes from `start` on, and the first moment that it does not cover.

    `until` must be closed. With no bytes to spend, this finds the next change.
    """
    state.check_covers(span)
    since, versions = version_before(start), state.versions
    check_kept(state, since)
    changes: list[Change] = []
    if until <= since or _is_surely_unchanged(state, span, since):
        return changes, max(start, moment_after(until))
    first, end = span
    for rows, (moment, replaced) in enumerate(versions.replacements(start, until)):
        key = moment[8:]
        if rows >= _PAGE_ROWS or (page_bytes <= 0 and first <= key < end):
            # The row may be any range's, and what is returned must be a place in this span.
            version = int.from_bytes(moment[:8])
            return changes, moment_after(version) if key >= end else moment[:8] + max(key, first)
        if first <= key < end:
            version = int.from_bytes(moment[:8])
            old = versions.value(key, Version.decode(replaced)) if replaced else None
            written, _ = versions.rewind(key, versions.newest(key), version)
            new, expires_at = versions.value(key, written), written.expires_at if written else 0
            changes.append(
                Change(key=key, old=old, new=new, version=version, expires_at=expires_at)
            )
            page_bytes -= _CHANGE_BYTES + len(key) + len(old or b"") + len(new or b"")
    return changes, moment_after(until)


def _is_surely_unchanged(state: RangeState, span: Span, since: int) -> bool:
    """`history` holds the writes of all of a node's ranges, so this check spares a long scan."""
    if state.busy_until <= since:
        return True
    rows = list(islice(state.versions.scan(span), _SMALL_SPAN_ROWS))
    return len(rows) < _SMALL_SPAN_ROWS and all(newest.timestamp <= since for _, newest in rows)
