"""Which version of a key a read may see.

                      at            observed               limit
    ------------------+-----------------+--------------------+-------------->
         visible          uncertain         uncertain only if     invisible
                                          prepared by `observed`

A version a little above `at` may have been acknowledged before the read began, by a node whose
clock is ahead. The read must then move up to it. But what this leader prepared after its clock
showed `observed` cannot have been, however its timestamp compares.

The host calls these once the range has applied every write stamped at or below the window.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from txn import limits, queues
from txn.clock import END_OF_TIME
from txn.errors import Blocked, Overdue, RangeChanged, Refused
from txn.machine.prepared import PreparedTxn
from txn.machine.state import RangeState
from txn.spans import Span, after
from txn.store.mvcc import Found, Version, Versions
from txn.store.unchanged import check_unchanged
from txn.v1.data_pb2 import Failure, Reads

PAGE_BYTES = limits.MIB
PAGE_ROWS = 2000


class Window(NamedTuple):
    at: int
    limit: int
    observed: int
    """Locks prepared up to here are waited for. Later ones cannot matter."""

    @staticmethod
    def exactly(at: int) -> "Window":
        return Window(at, at, at)

    @staticmethod
    def uncertain(at: int, limit: int, observed: int) -> "Window":
        return Window(at, max(at, limit), max(at, min(limit, observed)))

    @staticmethod
    def newest(state: RangeState) -> "Window":
        """For one key, whatever the clocks do: wait for the present lock, then take the newest."""
        return Window(END_OF_TIME, END_OF_TIME, state.clock)


class Uncertain(Exception):
    def __init__(self, timestamp: int) -> None:
        self.timestamp = timestamp
        """Where the read must move up to."""


def get(
    state: RangeState, keys: list[bytes], window: Window, *, hurried: bool = False
) -> tuple[list[Found], list[bytes]]:
    """Read up to a page of `keys`. Returns those that exist, and those that were left unread.

    If `hurried`, a locked or uncertain key is left unread instead of holding up the others.
    """
    check_kept(state, window.at)
    if not (state.span.holds(min(keys)) and state.span.holds(max(keys))):
        raise RangeChanged
    found: list[Found] = []
    unread: list[bytes] = []
    size = move_to = 0
    for position, key in enumerate(keys):
        if size >= PAGE_BYTES or position >= PAGE_ROWS:
            unread += keys[position:]
            break
        try:
            version = _visible(state, key, window)
        except (Blocked, Uncertain) as obstacle:
            if hurried:
                unread.append(key)
            elif isinstance(obstacle, Uncertain):
                move_to = max(move_to, obstacle.timestamp)
            else:
                raise
            continue
        if version is not None and (value := state.versions.value(key, version)) is not None:
            found.append((key, value, version.timestamp, version.expires_at))
            size += len(value)
    if move_to:
        raise Uncertain(move_to)
    return found, unread


def get_each(
    state: RangeState, keys: Sequence[bytes]
) -> tuple[list[bytes], list[int], dict[int, int], list[int]]:
    """The newest values, their versions, expiries by position, and the positions skipped."""
    versions, locks, (start, end) = state.versions, state.locks, state.span
    values, stamps, skipped = [b""] * len(keys), [0] * len(keys), []
    room, expiries = PAGE_BYTES, {}
    for position, key in enumerate(keys):
        if room <= 0 or not start <= key < end or (locks.holders and locks.writers_of(key)):
            skipped.append(position)
        elif current := versions.current(key):
            values[position], stamps[position], expires_at = current
            if expires_at:
                expiries[position] = expires_at
            room -= len(current[0])
    return values, stamps, expiries, skipped


def scan(
    state: RangeState, span: Span, at: int, limit: int, reverse: bool
) -> tuple[list[Found], Span]:
    """Read a page from one end of `span`. Returns what exists, and the part not reached."""
    check_kept(state, at)
    owned = state.span.clip(span)
    if owned.is_empty or (owned.end != span.end if reverse else owned.start != span.start):
        raise RangeChanged
    size, covered = 0, owned
    found: list[Found] = []
    for rows, row in enumerate(state.versions.scan_at(owned, at, reverse), 1):
        key, value, _, _ = row
        if value is not None:
            found.append(row)
            size += len(key) + len(value)
        if size >= PAGE_BYTES or rows >= PAGE_ROWS or 0 < limit <= len(found):
            covered = Span(key, owned.end) if reverse else Span(owned.start, after(key))
            break
    wait_for_writers(state, queues.lock_span(covered, state.span), at)
    return found, Span(span.start, covered.start) if reverse else Span(covered.end, span.end)


def history(state: RangeState, key: bytes, window: Window, horizon: int) -> tuple[list[Found], int]:
    """A page of the versions that can still be read, newest first, and where the next begins."""
    state.check_holds(key)
    _wait_for(state.locks.writers_of(key), window.observed)
    versions, at, size = state.versions, window.at, 0
    version = versions.newest(key)
    found: list[Found] = []
    while at >= max(horizon, state.history_horizon):
        if size >= PAGE_BYTES or len(found) >= PAGE_ROWS:
            return found, at
        version, _ = versions.rewind(key, version, at)
        if version is None or (version.is_deletion and version.timestamp < horizon):
            break
        found.append(row := versions.found(key, version))
        size += len(row[1] or b"")
        at = version.timestamp - 1
    return found, 0


def recheck(state: RangeState, reads: Reads, at: int) -> None:
    """Raise a conflict unless reading `at` would give what `reads` gave."""
    spans = [Span.of(span) for span in reads.spans]
    if not (all(map(state.span.holds, reads.keys)) and all(map(state.span.covers, spans))):
        raise RangeChanged
    for key in reads.keys:
        _wait_for(state.locks.writers_of(key), at)
    for span in spans:
        wait_for_writers(state, span, at)
    check_unchanged(state.versions, state.history_horizon, reads, at)


def wait_for_writers(state: RangeState, span: Span, at: int) -> None:
    _wait_for(state.locks.writers_in(span), at)


def check_not_overdue(state: RangeState, at: int) -> None:
    """Call before each read, with its timestamp or else the time when it arrived."""
    if state.clock < at and state.expiries.first_due(at) is not None:
        raise Overdue


def expired(at: int) -> Refused:
    return Refused(Failure.HISTORY_EXPIRED, f"version {at} is older than the kept `history`")


def check_kept(state: RangeState, at: int) -> None:
    if at < state.history_horizon:
        raise expired(at)


def _wait_for(holders: Iterable[PreparedTxn], prepared_by: int) -> None:
    for holder in holders:
        if holder.prepared_at <= prepared_by:
            raise Blocked(holder.id, holder.age)


def _visible(state: RangeState, key: bytes, window: Window) -> Version | None:
    _wait_for(state.locks.writers_of(key), window.observed)
    newest = state.versions.newest(key)
    if newest is None or newest.timestamp <= window.at:
        return newest
    if window.limit > window.at and (
        timestamp := _uncertain_timestamp(state.versions, key, newest, window)
    ):
        raise Uncertain(timestamp)
    return state.versions.rewind(key, newest, window.at)[0]


def _uncertain_timestamp(versions: Versions, key: bytes, newest: Version, window: Window) -> int:
    """The highest uncertain version of the key, or zero."""
    below, replaced_at = versions.rewind(key, newest, window.observed)
    # Writers lock the key, so only the first above `observed` can have prepared below it.
    if 0 < replaced_at <= window.limit:
        above, _ = versions.rewind(key, newest, replaced_at)
        if above is not None and above.prepared_at <= window.observed:
            return replaced_at
    return below.timestamp if below is not None and below.timestamp > window.at else 0
