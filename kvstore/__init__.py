"""A Raft-replicated, range-sharded, transactional key-value store.

    with kvstore.connect() as db:
        db.put("greeting", "hello")

`kvstore.aio.connect` gives the same client for asyncio, and `kvstore.open` needs no cluster.

aio       the client for asyncio
errors    the errors that users see
embedded  a node inside the application's process
config    reads cluster.toml
files     replaces a file atomically
tasks     background tasks, and signals between them
text      bytes, sizes and durations as people read and type them
textfile  reads text files in the encodings that editors use

The header of each folder says what that folder is for.
"""

import os

from kvstore import aio
from kvstore.client.blocking.client import Client, connect
from kvstore.client.blocking.streams import Lock, Message, Subscription, Watch
from kvstore.client.blocking.views import Snapshot, Transaction
from kvstore.client.values import Add, Change, Check, Commit, Delete, Entry, Get, Put, Result
from kvstore.errors import (
    ConditionFailed,
    Conflict,
    Error,
    HistoryExpired,
    InvalidRequest,
    NodeError,
    OutcomeUnknown,
    PermissionDenied,
    StorageFull,
    Unavailable,
)

__all__ = [
    "Add",
    "Change",
    "Check",
    "Client",
    "Commit",
    "ConditionFailed",
    "Conflict",
    "Delete",
    "Entry",
    "Error",
    "Get",
    "HistoryExpired",
    "InvalidRequest",
    "Lock",
    "Message",
    "NodeError",
    "OutcomeUnknown",
    "PermissionDenied",
    "Put",
    "Result",
    "Snapshot",
    "StorageFull",
    "Subscription",
    "Transaction",
    "Unavailable",
    "Watch",
    "aio",
    "connect",
    "open",
]


def open(path: str | os.PathLike[str], *, timeout: float = 10.0) -> Client:
    """One durable node inside this process, with its data in the folder `path`."""
    from kvstore import embedded  # most programs need none of the server

    return embedded.start(path, timeout)
