"""Inside a node, every key begins with a byte that names its key space.

So any byte string can be a user's key, and a user's scan can never reach the store's own records.

    0x00   the roster and the last range id, which only nodes touch
    "e"    the anchors of XA transactions, which are never written
    "f"    the positions of named change feeds
    "q"    queues: the messages of topics, and those who hold or wait for locks
    "s"    the library's other records
    "u"    users' keys
"""

from txn import queues
from txn.spans import Span

EXTERNAL, FEEDS, QUEUES, SYSTEM, USER = b"e", b"f", queues.SPACE, b"s", b"u"
CLIENT_SPACES = (EXTERNAL, FEEDS, QUEUES, SYSTEM, USER)
USER_SPAN = Span(b"u", b"v")
SYSTEM_SPAN = Span(b"", USER)

ROOT_RANGE = 0
"""The id of the first range, whose leader places all replicas."""
ROOT_SPAN = Span(b"", b"g")
"""It always holds these keys."""
ROSTER = b"\0"
LAST_RANGE_ID = b"\0range"


def inner_span(start: bytes, end: bytes, space: bytes = USER) -> Span:
    """From a span in one key space, in which an empty end means the last key."""
    return Span(space + start, space + end if end else bytes([space[0] + 1]))


def outer_span(span: Span) -> Span:
    return Span(span.start[1:], span.end[1:])
