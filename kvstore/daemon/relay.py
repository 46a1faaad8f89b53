"""Copies a connection's bytes to and from grpcio, which cannot take over an accepted socket.

grpcio listens on a Unix socket without a file. TLS passes through unopened, so grpcio checks the
caller's certificate itself, also for a local process that dials that socket directly.
"""

import asyncio
import secrets
import socket
from typing import Any

_LINGER_SECONDS = 20
"""For the last bytes to reach one side after the other has closed."""


class Relay:
    def __init__(self) -> None:
        self._name = f"kvstore-{secrets.token_hex(8)}"
        self.grpc_address = f"unix-abstract:{self._name}"
        self._origins: dict[str, str] = {}

    def origin_of(self, peer: str) -> str:
        """The host behind what grpcio takes for a call's peer."""
        return self._origins.get(peer, "this machine")

    async def carry(self, outer: socket.socket, origin: str) -> None:
        """Returns when either side has closed."""
        loop, caller, server = asyncio.get_running_loop(), _Side(), _Side()
        caller.other, server.other = server, caller
        with socket.socket(socket.AF_UNIX) as inner:
            inner.setblocking(False)
            inner.bind("")  # the system picks a name
            peer = f"unix-abstract:{inner.getsockname()[1:].decode()}"
            self._origins[peer] = origin
            try:
                inner.connect(f"\0{self._name}")
                await loop.create_unix_connection(lambda: server, sock=inner)
                await loop.connect_accepted_socket(lambda: caller, outer)
                await asyncio.wait([caller.lost, server.lost], return_when=asyncio.FIRST_COMPLETED)
                await asyncio.wait([caller.lost, server.lost], timeout=_LINGER_SECONDS)
            finally:
                del self._origins[peer]
                for side in caller, server:
                    if side.transport is not None:
                        side.transport.abort()


class _Side(asyncio.Protocol):
    """It is not read while the other side cannot take more."""

    other: "_Side"

    def __init__(self) -> None:
        self.transport: asyncio.Transport | None = None
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._early: list[bytes] = []  # for this side, before it was connected

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        transport.writelines(self._early)

    def data_received(self, data: bytes) -> None:
        if (other := self.other.transport) is None:
            self.other._early.append(data)
        elif not other.is_closing():
            other.write(data)

    def pause_writing(self) -> None:
        if (other := self.other.transport) and not other.is_closing():
            other.pause_reading()

    def resume_writing(self) -> None:
        if (other := self.other.transport) and not other.is_closing():
            other.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self.lost.set_result(None)
        if self.other.transport is not None:
            self.other.transport.close()  # after it has sent what it holds
