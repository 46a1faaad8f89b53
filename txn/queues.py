"""Keys that take their commit's version into their name, and so line up in the order of commits.

    written as   "q"  queue name  0x00  ff ff ff ff ff ff ff ff  tag
    stored as    "q"  queue name  0x00  the commit's version     tag

The first form sorts last in its queue, so it is locked in the range that holds the queue's end. The
second lands in the same range, because a range never begins above a version that is still to come.
"""

from txn.spans import Span

SPACE = b"q"
TAG_BYTES = 12
TICKET_BYTES = 8 + TAG_BYTES
"""The version and the tag."""
PENDING = b"\xff" * 8


def is_pending(key: bytes) -> bool:
    return key.startswith(SPACE) and key[-TICKET_BYTES:-TAG_BYTES] == PENDING


def stamped(key: bytes, version: int) -> bytes:
    """The key as it is stored."""
    if not is_pending(key):
        return key
    return key[:-TICKET_BYTES] + version.to_bytes(8) + key[-TAG_BYTES:]


def version_in(key: bytes) -> int:
    """The version of its commit. After a restore, the entry's own version is a later one."""
    return int.from_bytes(key[-TICKET_BYTES:-TAG_BYTES])


def pending_form(key: bytes) -> bytes:
    return key[:-TICKET_BYTES] + PENDING + key[-TAG_BYTES:] if key.startswith(SPACE) else key


def lock_span(span: Span, owned: Span) -> Span:
    """Where the locks are whose keys can land in `span`: in a queue, up to its end."""
    name_end = span.end.find(0)
    if not span.end.startswith(SPACE) or name_end < 0:
        return span
    return Span(span.start, min(owned.end, span.end[:name_end] + b"\1"))


def is_well_formed(key: bytes) -> bool:
    return key.find(0) == len(key) - TICKET_BYTES - 1 > 0


def may_begin_range(key: bytes, closed: int) -> bool:
    """`closed` is a timestamp at or below which nothing more will commit in the key's range."""
    if not key.startswith(SPACE):
        return True
    return is_well_formed(key) and version_in(key) <= closed
