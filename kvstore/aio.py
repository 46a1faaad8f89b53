"""The client for asyncio."""

from kvstore.client.asynchronous import Client, connect
from kvstore.client.reading import Entries, Snapshot
from kvstore.client.transaction import Transaction

__all__ = ["Client", "Entries", "Snapshot", "Transaction", "connect"]
