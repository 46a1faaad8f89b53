"""Dials gRPC streams from an event loop."""

import asyncio
import socket

from kvstore.net.credentials import NONE, Credentials
from kvstore.net.grpc_call import CONNECT_SECONDS, LOOK_UP_SECONDS, GrpcCall, Place, slow_look_up
from kvstore.net.loop_stream import LoopStream
from kvstore.net.streams import Disconnected


class TcpNetwork:
    """Any number of event loops can share it."""

    def __init__(self, credentials: Credentials = NONE) -> None:
        self.credentials = credentials
        self._dialling: set[asyncio.Task[None]] = set()

    def open(self, address: str, route: str, timeout: float | None = None) -> "Call":
        """Each call has a connection to itself, so that opening it again really dials again."""
        call = Call(address, route, self.credentials, timeout)
        self._dialling.add(call.dialling)
        call.dialling.add_done_callback(self._dialling.discard)
        return call

    async def close(self) -> None:
        loop = asyncio.get_running_loop()
        own = [task for task in list(self._dialling) if task.get_loop() is loop]
        await asyncio.gather(*own, return_exceptions=True)
        await asyncio.sleep(0)  # lets the sockets close


class Call(LoopStream):
    def __init__(
        self, address: str, route: str, credentials: Credentials, timeout: float | None
    ) -> None:
        self._call = GrpcCall(address, route, credentials, timeout)
        super().__init__(self._call.http)
        self.dialling = asyncio.create_task(self._dial())

    async def wait_connected(self) -> None:
        await asyncio.wait([self.dialling])
        if self._transport is None:
            raise self._ending or Disconnected()

    def close(self) -> None:
        self.dialling.cancel()
        super().close()

    def connection_lost(self, error: Exception | None) -> None:
        self._end(self._ending or self._call.ending_at_hang_up())

    def _feed(self, data: bytes) -> Disconnected | None:
        return self._call.feed(data)

    async def _dial(self) -> None:
        call = self._call
        try:
            connected = await _connect(await _look_up(call))
            async with asyncio.timeout(CONNECT_SECONDS):
                await asyncio.get_running_loop().create_connection(
                    lambda: self,
                    sock=connected,
                    ssl=call.tls,
                    server_hostname=call.host if call.tls else None,
                )
        except (Disconnected, OSError, UnicodeError) as error:
            self._end(call.ending_of_dial(error))


async def _connect(places: list[Place]) -> socket.socket:
    for family, place in places:
        connection = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            connection.setblocking(False)
            async with asyncio.timeout(CONNECT_SECONDS):
                await asyncio.get_running_loop().sock_connect(connection, place)
            return connection
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError):
                raise
    raise Disconnected


async def _look_up(call: GrpcCall) -> list[Place]:
    if numeric := call.numeric_place:
        return [numeric]
    try:
        async with asyncio.timeout(LOOK_UP_SECONDS):
            found = await asyncio.get_running_loop().getaddrinfo(
                call.host, call.port, type=socket.SOCK_STREAM
            )
    except TimeoutError:
        raise slow_look_up() from None
    return [(family, place) for family, *_, place in found]
