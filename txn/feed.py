"""The changes to a span, read out of `history`. A *moment* is a version followed by a key."""

from itertools import islice

from txn import limits, queues
from txn.errors import Blocked, RangeChanged
from txn.machine.range_machine import RangeMachine
from txn.reads import expired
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


def start_of_watch(machine: RangeMachine, span: Span, now: int) -> int:
    """`now`, or the version just below an XA transaction that has prepared in the span.

    Any other transaction is waited for: it may have been acknowledged, and is over in a moment.
    """
    if not machine.span.covers(span):
        raise RangeChanged
    writers = machine.locks.writers_in(queues.lock_span(span, machine.span))
    earlier = [part for part in writers if part.prepared_at <= now]
    for part in earlier:
        if not part.is_external:
            raise Blocked(part.id, part.age)
    return min([now, *(part.prepared_at - 1 for part in earlier)])


def read(
    machine: RangeMachine, span: Span, start: bytes, until: int, page_bytes: int
) -> tuple[list[Change], bytes]:
    """A page of the changes from `start` on, and the first moment that it does not cover.

    `until` must be closed. With no bytes to spend, this finds the next change.
    """
    if not machine.span.covers(span):
        raise RangeChanged
    since, versions = version_before(start), machine.versions
    if since < machine.history_horizon:
        raise expired(since)
    changes: list[Change] = []
    if until <= since or _is_plainly_unchanged(machine, span, since):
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


def _is_plainly_unchanged(machine: RangeMachine, span: Span, since: int) -> bool:
    """`history` holds the writes of all of a node's ranges, so it pays not to look there."""
    if machine.busy_until <= since:
        return True
    rows = list(islice(machine.versions.scan(span), _SMALL_SPAN_ROWS))
    return len(rows) < _SMALL_SPAN_ROWS and all(newest.timestamp <= since for _, newest in rows)
