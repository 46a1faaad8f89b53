"""A Raft-replicated, range-sharded, transactional key-value store.

    with kvstore.connect() as db:
        db.put("greeting", "hello")

`kvstore.aio.connect` gives the same client for asyncio, and `kvstore.open` needs no cluster.
"""

import os

from kvstore import aio
from kvstore.client.blocking import Client, Snapshot, Transaction, connect
from kvstore.client.values import Add, Check, Delete, Entry, Get, Put, Result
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
    "Check",
    "Client",
    "ConditionFailed",
    "Conflict",
    "Delete",
    "Entry",
    "Error",
    "Get",
    "HistoryExpired",
    "InvalidRequest",
    "NodeError",
    "OutcomeUnknown",
    "PermissionDenied",
    "Put",
    "Result",
    "Snapshot",
    "StorageFull",
    "Transaction",
    "Unavailable",
    "aio",
    "connect",
    "open",
]


def open(path: str | os.PathLike[str], *, timeout: float = 10.0) -> Client:
    """One durable node inside this process, with its data in the folder `path`."""
    from kvstore import embedded  # most programs need none of the server

    return embedded.start(path, timeout)
