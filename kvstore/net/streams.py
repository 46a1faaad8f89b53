"""The seam between a node or client and the network."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

BATCH = "/kvstore.v1.KV/Batch"
MEET = "/kvstore.v1.Peer/Meet"
TALK = "/kvstore.v1.Peer/Talk"
SNAPSHOT = "/kvstore.v1.Peer/Snapshot"

MAX_MESSAGE_BYTES = 64 << 20


class Disconnected(Exception):
    """The stream has ended. What was sent on it may or may not have arrived.

    It has a message only if there is more to say than that nobody is there.
    """


class Denied(Disconnected):
    """The other end does not accept these credentials."""


class Stream(Protocol):
    """One task may send while another receives."""

    async def send(self, message: bytes) -> None:
        """Waits while the other end is not keeping up."""

    async def receive(self) -> bytes: ...

    def close(self) -> None: ...


class Network(Protocol):
    def open(self, address: str, route: str) -> Stream:
        """Returns at once. If nobody answers, the stream's first use says so."""

    async def close(self) -> None: ...


Handlers = Mapping[str, Callable[[Stream], Awaitable[None]]]
"""What serves each route. The stream ends when its handler returns."""
