"""The client for asyncio."""

from kvstore.client.asynchronous import Client, connect
from kvstore.client.locking import Lock
from kvstore.client.reading import Entries, Snapshot
from kvstore.client.subscribing import Message, Subscription
from kvstore.client.transaction import Transaction
from kvstore.client.watching import Watch

__all__ = [
    "Client",
    "Entries",
    "Lock",
    "Message",
    "Snapshot",
    "Subscription",
    "Transaction",
    "Watch",
    "connect",
]
