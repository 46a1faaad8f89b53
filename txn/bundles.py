"""Many small, independent writes in one command.

Each *member* of a bundle is applied whole or skipped, at a version of its own. A bundle never waits
and gives no reasons: a member that meets a lock, a conflict or any other trouble is skipped, and
its sender sends it again as an ordinary write.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from txn.errors import Refused
from txn.evaluate import add_to
from txn.locks import LockTable
from txn.spans import Span
from txn.store.mvcc import Values, Versions
from txn.v1.data_pb2 import Bundle, Outcome

_PUT, _DELETE, _ADD, _READ = Bundle.PUT, Bundle.DELETE, Bundle.ADD, Bundle.READ

Row = tuple[int, bytes, bytes, Bundle.Action, int]
"""A member, a key, a value, an action, and the version at which the member read the key, if so."""


def rows_of(bundle: Bundle) -> Iterable[Row]:
    columns = bundle.members, bundle.keys, bundle.values, bundle.actions, bundle.read_at
    return zip(*[column[:] for column in columns], strict=True)


def bundle_of(rows: Iterable[Row], size: int) -> Bundle:
    members, keys, values, actions, read_at = zip(*rows, strict=True)
    return Bundle(
        size=size, members=members, keys=keys, values=values, actions=actions, read_at=read_at
    )


def cut(bundle: Bundle, range_of: Callable[[bytes], Span]) -> dict[Span, Bundle]:
    shares: dict[Span, list[Row]] = {}
    for row in rows_of(bundle):
        shares.setdefault(range_of(row[1]), []).append(row)
    return {span: bundle_of(rows, bundle.size) for span, rows in shares.items()}


def apply_single_keys(
    bundle: Bundle, versions: Versions, locks: LockTable[Any], span: Span, clock: int
) -> Outcome:
    """Members of one row each, applied in order after `clock`. They may repeat a key."""
    outcome, (start, end) = Outcome(), span
    stamps: list[int] = []
    for key, given, action in zip(bundle.keys[:], bundle.values[:], bundle.actions[:], strict=True):
        try:
            if not start <= key < end or (locks.holders and locks.is_held(key)):
                raise _Skip
            value = given if action == _PUT else _new_value(versions, key, given, action)
        except _Skip:
            stamps.append(0)
            continue
        if action == _ADD:
            outcome.results.add(op=len(stamps), value=value)
        clock += 1
        versions.write(key, value, clock, clock)
        stamps.append(clock)
    outcome.version = clock
    outcome.versions.extend(stamps)
    return outcome


class Admitted(NamedTuple):
    """The members that may commit, as far as one range can tell. No two of them conflict."""

    writes: Values
    member_of: dict[bytes, int]
    """For each written key."""
    reads: dict[bytes, None]
    skipped: list[int]


def admit(bundle: Bundle, versions: Versions, locks: LockTable[Any], horizon: int) -> Admitted:
    admitted = Admitted({}, {}, {}, [])
    for member, rows in groupby(rows_of(bundle), itemgetter(0)):
        writes: Values = {}
        reads = []
        try:
            for _, key, given, action, read_at in rows:
                if key in admitted.writes or key in writes or locks.writers_of(key):
                    raise _Skip
                if read_at and (read_at < horizon or versions.changed_at(key) > read_at):
                    raise _Skip
                if action == _READ:
                    reads.append(key)
                elif key in admitted.reads or locks.is_held(key):
                    raise _Skip
                else:
                    writes[key] = _new_value(versions, key, given, action)
        except _Skip:
            admitted.skipped.append(member)
            continue
        for key, value in writes.items():
            admitted.writes[key], admitted.member_of[key] = value, member
        for key in reads:
            admitted.reads[key] = None
    return admitted


def outcome_of(first_version: int, size: int, skipped: Iterable[int]) -> Outcome:
    versions = list(range(first_version, first_version + size))
    for member in skipped:
        versions[member] = 0
    return Outcome(version=first_version + size, versions=versions)


class _Skip(Exception):
    pass


def _new_value(versions: Versions, key: bytes, given: bytes, action: int) -> bytes | None:
    if action != _ADD:
        return None if action == _DELETE else given
    value, _, expires_at = versions.current(key) or (None, 0, 0)
    if expires_at:
        raise _Skip
    try:
        return add_to(key, value, int(given))
    except Refused:
        raise _Skip from None
