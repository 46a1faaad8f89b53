"""Accepts every connection to the node's address, and decides who serves it.

                                  +-- one of our own streams --> served.py, on the event loop
    address --> its first bytes --+
                                  +-- anything else -----------> relay.py --> grpcio

Our dialler marks its streams in a way that other servers ignore: with a setting in HTTP/2, or with
a protocol name in the TLS handshake. So nothing is negotiated, and a proxy or an older node in
between merely leads to grpcio. The mark grants nothing: both ways end at the same guard.
"""

import asyncio
import logging
import socket
import ssl
from contextlib import suppress

from kvstore.daemon.relay import Relay
from kvstore.daemon.served import Serve, ServedCall
from kvstore.net.credentials import ONE_CALL
from kvstore.net.http2 import ONE_CALL_OPENING
from kvstore.net.ports import listen_on_all
from kvstore.tasks import Tasks

_MOST_CONNECTIONS = 16_384
_FIRST_BYTES_SECONDS = 5
"""A caller that has not shown its mark by then is left to grpcio, which has limits of its own."""
_HANDSHAKE_SECONDS = 10
_PAUSE_SECONDS = 0.02
_TLS_HEAD_BYTES, _MOST_HELLO_BYTES = 5, 4096
_TLS_HANDSHAKE = 22
_KEEPALIVE = (socket.TCP_KEEPIDLE, 20), (socket.TCP_KEEPINTVL, 5), (socket.TCP_KEEPCNT, 4)
"""Liveness is judged above TCP. This only frees what a vanished host leaves behind."""

log = logging.getLogger(__name__)


class Listener:
    def __init__(self, tls: ssl.SSLContext | None, serve: Serve, relay: Relay) -> None:
        self._tls = tls
        self._serve = serve
        self._relay = relay
        self._room = asyncio.Semaphore(_MOST_CONNECTIONS)
        self._sockets: list[socket.socket] = []
        self._accepting, self._connections = Tasks(_report), Tasks(_report)

    def bind(self, address: str) -> None:
        self._sockets = listen_on_all(address)

    def start(self) -> None:
        for listening in self._sockets:
            self._accepting.spawn(self._accept(listening))

    async def close(self) -> None:
        await self._accepting.close()
        for listening in self._sockets:
            listening.close()
        await self._connections.close()

    async def _accept(self, listening: socket.socket) -> None:
        listening.setblocking(False)
        is_failing = False
        while True:
            await _readable(listening)
            await self._room.acquire()
            try:
                connection, (host, *_) = listening.accept()
            except OSError as error:
                self._room.release()
                if not isinstance(error, BlockingIOError | ConnectionError):
                    if not is_failing:
                        log.error("cannot accept connections: %s", error.strerror)
                    is_failing = True
                    await asyncio.sleep(_PAUSE_SECONDS)
            else:
                is_failing = False
                task = self._connections.spawn(self._take(connection, host.removeprefix("::ffff:")))
                task.add_done_callback(lambda _: self._room.release())

    async def _take(self, connection: socket.socket, origin: str) -> None:
        with connection, suppress(OSError):
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE:
                connection.setsockopt(socket.IPPROTO_TCP, option, value)
            if not await self._is_marked(connection):
                return await self._relay.carry(connection, origin)
            call = ServedCall(origin)
            try:
                async with asyncio.timeout(_HANDSHAKE_SECONDS):
                    await asyncio.get_running_loop().connect_accepted_socket(
                        lambda: call, connection, ssl=self._tls
                    )
                    await call.wait_for_request()
                await call.answer(self._serve)
            finally:
                call.close()

    async def _is_marked(self, connection: socket.socket) -> bool:
        """It only peeks, so whoever serves the connection reads it from the start."""
        judge = has_http2_mark if self._tls is None else has_tls_mark
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_BYTES_SECONDS):
                await _readable(connection)
                while first := connection.recv(_MOST_HELLO_BYTES, socket.MSG_PEEK):
                    if (is_marked := judge(first)) is not None:
                        return is_marked
                    await asyncio.sleep(_PAUSE_SECONDS)
                raise ConnectionResetError  # a health check, most likely
        return False


def has_http2_mark(first: bytes) -> bool | None:
    """None if more bytes are needed to tell."""
    if len(first) < len(ONE_CALL_OPENING) and ONE_CALL_OPENING.startswith(first):
        return None
    return first.startswith(ONE_CALL_OPENING)


def has_tls_mark(first: bytes) -> bool | None:
    """Searches the first TLS record for the name. OpenSSL does the parsing later."""
    if first[0] != _TLS_HANDSHAKE:
        return False
    end = _TLS_HEAD_BYTES + int.from_bytes(first[3:_TLS_HEAD_BYTES])
    if len(first) < min(end, _MOST_HELLO_BYTES):
        return None
    return ONE_CALL.encode() in first[:end]


async def _readable(waiting: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(waiting.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(waiting.fileno())


def _report(error: BaseException) -> None:
    log.error("a connection failed unexpectedly", exc_info=error)
