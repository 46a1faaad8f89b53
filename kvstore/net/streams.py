"""The interface between a node or client and the network. The simulator has a fake one."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

BATCH = "/kvstore.v1.KV/Batch"
MEET = "/kvstore.v1.Peer/Meet"
TALK = "/kvstore.v1.Peer/Talk"
SNAPSHOT = "/kvstore.v1.Peer/Snapshot"

SERVED_ON_THE_LOOP = BATCH, TALK
"""When we dial these, a node serves them itself instead of through grpcio."""

MAX_MESSAGE_BYTES = 64 << 20
INVALID_ARGUMENT, PERMISSION_DENIED, FAILED_PRECONDITION, UNAUTHENTICATED = 3, 7, 9, 16


class Disconnected(Exception):
    """The stream has ended. What was sent on it may or may not have arrived.

    It has a message only if there is more to say than that nobody is there.
    """


class Ended(Disconnected):
    """The other end has finished the call, with a gRPC status."""

    def __init__(self, status: int, details: str) -> None:
        self.status, self.details = status, details
        self.is_denial = status in (PERMISSION_DENIED, UNAUTHENTICATED)
        # What a node says begins with its name. The rest is gRPC's own, and tells a user nothing.
        super().__init__(details if self.is_denial or details.startswith("node ") else "")


class Stream(Protocol):
    """One task may send while another receives."""

    async def send(self, message: bytes) -> None:
        """Waits while the other end is not keeping up.

        On a dialled stream, the message can arrive only if this has returned.
        """

    async def receive(self) -> bytes: ...

    def close(self) -> None: ...


class Dialled(Stream, Protocol):
    @property
    def incomplete_bytes(self) -> int:
        """How much of the next message is here. On a slow link it is the only sign of life."""

    async def wait_connected(self) -> None:
        """Dialling has its own timeout. Start timing the other end's silence after this."""


class Network(Protocol):
    def open(self, address: str, route: str) -> Dialled:
        """Returns at once. If nobody answers, the stream's first use says so."""

    async def close(self) -> None: ...


Handlers = Mapping[str, Callable[[Stream], Awaitable[None]]]
"""What serves each route. The stream ends when its handler returns."""
