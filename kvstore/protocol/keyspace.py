"""Inside a node, every key begins with a byte that names its key space.

So any byte string can be a user's key, and a user's scan can never reach the store's own records.

    0x00   the metadata and the last range id, which only nodes write
    "e"    the anchors of XA transactions, which are never written
    "f"    the positions of named change feeds
    "q"    queues: the messages of topics, and those who hold or wait for locks
    "s"    the library's other records
    "u"    users' keys
"""

import hashlib

from txn import queues
from txn.spans import Span

EXTERNAL, FEEDS, QUEUES, SYSTEM, USER = b"e", b"f", queues.SPACE, b"s", b"u"
NODES = b"\0"
CLIENT_SPACES = (EXTERNAL, FEEDS, QUEUES, SYSTEM, USER)
USER_SPAN = Span(b"u", b"v")
SYSTEM_SPAN = Span(b"", USER)
NAMED_FEEDS = Span(b"f\1", b"g")
HOLDS = b"f\0"
"""Running backups store feed positions here, to hold garbage collection back."""

ROOT_RANGE = 0
"""The id of the first range, whose leader places all replicas."""
ROOT_SPAN = Span(b"", b"g")
"""The first range always holds these keys."""
METADATA = b"\0"
LAST_RANGE_ID = b"\0range"


def inner_span(start: bytes, end: bytes, space: bytes = USER) -> Span:
    """The stored form of a span in one key space. An empty `end` means the last key."""
    return Span(space + start, space + end if end else bytes([space[0] + 1]))


def outer_span(span: Span) -> Span:
    return Span(span.start[1:], span.end[1:])


def end_of(prefix: bytes) -> bytes:
    """The first key after all that have the prefix. Empty if there is none."""
    stem = prefix.rstrip(b"\xff")
    return stem and stem[:-1] + bytes([stem[-1] + 1])


def receipts_of(user: str) -> bytes:
    """Each user has idempotency keys of their own, so that none can read another's results."""
    return SYSTEM + b"receipt/" + hashlib.sha256(user.encode()).digest()[:15]
