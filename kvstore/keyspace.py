"""Inside a node, every key begins with a byte that names its key space.

So any byte string can be a user's key, and a user's scan can never reach the store's own records.
"""

from txn.spans import Span

USER = b"u"
USER_SPAN = Span(b"u", b"v")
SYSTEM_SPAN = Span(b"", USER)

ROOT_RANGE = 0
"""The id of the first range, whose leader places all replicas."""
ROSTER = b"\0"
LAST_RANGE_ID = b"\0range"


def inner_span(start: bytes, end: bytes) -> Span:
    """From a user's span, in which an empty end means the last key."""
    return Span(USER + start, USER + end if end else USER_SPAN.end)


def outer_span(span: Span) -> Span:
    return Span(span.start[1:], span.end[1:])
