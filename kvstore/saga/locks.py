"""Semantic locks. Each is a key that names the saga which holds it, and goes when that ends."""

from contextlib import suppress

from kvstore.client.asynchronous import Client
from kvstore.client.records import Records
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import HistoryExpired, Unavailable
from kvstore.protocol.keyspace import SYSTEM
from kvstore.saga.record import lock_key
from txn.spans import Span


async def holder_of(db: Client | Transaction, resource: str) -> str | None:
    """The id of the saga that has locked the resource. A transaction conflicts if that changes."""
    key = lock_key(resource)
    if isinstance(db, Transaction):
        name = await Transaction(db.attempt, SYSTEM).get(key[1:])
    else:
        name = await db.records.value(key)
    return None if name is None else name.partition(b"\0")[2].decode()


async def type_and_id_of_holder(store: Records, resource: str) -> tuple[str, str] | None:
    if (name := await store.value(lock_key(resource))) is None:
        return None
    type, _, id = name.decode().partition("\0")
    return type, id


async def first_taken(store: Records, resources: list[str], own_name: bytes) -> str | None:
    with suppress(Unavailable):
        for resource in resources:
            if await store.value(lock_key(resource)) not in (None, own_name):
                return resource
    return None


async def await_free(store: Records, resource: str, own_name: bytes) -> None:
    """It may return while the lock is still held."""
    span = Span.around(lock_key(resource))
    with suppress(Unavailable, HistoryExpired):
        found, version = await store.page(span, 1)
        if found and found[0].value != own_name:
            watch = store.watch(span, version)
            while not await watch.poll():
                pass
