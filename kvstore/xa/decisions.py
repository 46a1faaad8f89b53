"""The store's record of each transaction: pending, committed, or absent if it was aborted."""

import asyncio
import secrets
from contextlib import suppress

from kvstore.client import asynchronous, records
from kvstore.errors import ConditionFailed, OutcomeUnknown
from kvstore.protocol.keyspace import SYSTEM
from txn.clock import SECOND

_STORE_ID = SYSTEM + b"xa-store-id"
_PREFIX = SYSTEM + b"xa\0"
PENDING, COMMITTED = b"pending", b"committed"


def key_of(gtrid: str) -> bytes:
    return _PREFIX + gtrid.encode()


async def store_id(db: asynchronous.Client) -> str:
    """Tells this store's branches from those of another that uses the same databases."""
    while (known := await db.records.value(_STORE_ID)) is None:
        with suppress(ConditionFailed, OutcomeUnknown):
            new = records.put(_STORE_ID, secrets.token_hex(12).encode())
            await db.records.write(records.at_version(_STORE_ID, 0), new)
    return known.decode()


async def read_all(db: asynchronous.Client) -> dict[bytes, bytes | None]:
    return {entry.key: entry.value async for entry in db.records.scan(records.under(_PREFIX))}


async def settle(key: bytes, grace: float, db: asynchronous.Client) -> bool:
    """Whether the transaction committed. One that is pending for over `grace` is aborted."""
    store = db.records
    while (entry := await store.entry(key)) and entry.value == PENDING:
        if store.session.cluster_time() - entry.version < grace * SECOND:
            await asyncio.sleep(0.05)
            continue
        with suppress(ConditionFailed):
            await store.write(records.holds(key, PENDING), records.delete(key))
    return entry is not None


async def forget(key: bytes, db: asynchronous.Client) -> None:
    await db.records.write(records.delete(key))
