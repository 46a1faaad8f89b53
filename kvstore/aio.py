"""The client for asyncio."""

from kvstore.client.asynchronous import Client, connect
from kvstore.client.reads import Entries, Snapshot
from kvstore.client.transactions.transaction import Transaction
from kvstore.client.watches import Watch
from kvstore.locks.lock import Lock
from kvstore.topics.message import Message
from kvstore.topics.subscription import Subscription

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
