"""The calling end of a gRPC stream, on the event loop itself. The serving end is grpcio's.

grpcio passes each message through two more threads, which triples its cost, and its asyncio API
cannot serve two loops in a process. A caller needs little of gRPC: one HTTP/2 stream, in which each
message follows a zero byte and four of length.
"""

import asyncio
import ipaddress
import socket
import ssl
from collections import deque
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from kvstore.net.credentials import NONE, Credentials
from kvstore.net.http2 import Exchange, ProtocolError
from kvstore.net.streams import MAX_MESSAGE_BYTES, Disconnected, Ended
from kvstore.text import escape, format_size

_PREFIX_BYTES = 5
_MOST_MILLISECONDS = 10**8 - 1
_LOOK_UP_SECONDS = 30
_CONNECT_SECONDS = 4
"""For each address of a name. Dialling again is quicker than TCP's own backoff."""


class TcpNetwork:
    def __init__(self, credentials: Credentials = NONE) -> None:
        self._credentials = credentials
        self._dialling: set[asyncio.Task[None]] = set()

    def open(self, address: str, route: str, timeout: float | None = None) -> "Call":
        """Each call has a connection to itself, so that opening it again really dials again."""
        call = Call(address, route, self._credentials, timeout)
        self._dialling.add(call.dialling)
        call.dialling.add_done_callback(self._dialling.discard)
        return call

    async def close(self) -> None:
        await asyncio.gather(*self._dialling, return_exceptions=True)
        await asyncio.sleep(0)  # lets the sockets close


class Call(asyncio.Protocol):
    def __init__(
        self, address: str, route: str, credentials: Credentials, timeout: float | None
    ) -> None:
        """`timeout` is sent to the other end, and not enforced here."""
        tls = credentials.certificates.for_dialling if credentials.certificates else None
        self._certificates = credentials.certificates
        headers = {
            ":method": "POST",
            ":scheme": "https" if tls else "http",
            ":authority": address,
            ":path": route,
            "te": "trailers",
            "content-type": "application/grpc",
        }
        if timeout is not None:
            headers["grpc-timeout"] = f"{min(round(timeout * 1000), _MOST_MILLISECONDS)}m"
        self._http = Exchange([*headers.items(), *credentials.metadata])
        self._transport: asyncio.Transport | None = None
        self._is_writable = False
        self._messages: deque[bytes] = deque()
        self._ending: Disconnected | None = None
        self._may_read, self._may_write = asyncio.Event(), asyncio.Event()
        self.dialling = asyncio.create_task(self._dial(address, tls))

    @property
    def incomplete_bytes(self) -> int:
        return self._http.held_bytes

    async def wait_connected(self) -> None:
        await asyncio.wait([self.dialling])
        if self._transport is None:
            raise self._ending or Disconnected()

    async def send(self, message: bytes, *, is_last: bool = False) -> None:
        rest = memoryview(len(message).to_bytes(_PREFIX_BYTES) + message)
        while self._ending is None:
            if self._is_writable:
                rest = self._http.send(rest, is_last=is_last)
                self._flush()
                if not rest:
                    return
            self._may_write.clear()
            await self._may_write.wait()
        raise self._ending

    async def receive(self) -> bytes:
        while not self._messages:
            if self._ending is not None:
                raise self._ending
            self._flush()
            self._may_read.clear()
            await self._may_read.wait()
        return self._messages.popleft()

    def close(self) -> None:
        self.dialling.cancel()
        self._end(Disconnected())

    # The event loop calls these five.

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        if self._ending is None:
            self._flush()
            self.resume_writing()
        else:
            transport.abort()

    def pause_writing(self) -> None:
        self._is_writable = False

    def resume_writing(self) -> None:
        self._is_writable = True
        self._may_write.set()

    def data_received(self, data: bytes) -> None:
        http = self._http
        try:
            http.feed(data)
            if http.headers.get(":status", "200") != "200":  # its data is a page for people
                self._end(_ending_of(http))
            else:
                self._take_messages(http.data)
        except ProtocolError as error:
            self._end(Disconnected(str(error) or "it does not speak gRPC, or only with TLS"))
        if http.has_ended:
            self._end(_ending_of(http))
        self._flush()
        self._may_write.set()

    def connection_lost(self, error: Exception | None) -> None:
        if self._http.has_settings or self._ending is not None:
            self._end(Disconnected())
        elif self._certificates and (fault := self._certificates.fault):
            self._end(Disconnected(f"it hung up at once; the certificate given here {fault}"))
        elif self._certificates:
            self._end(Disconnected("it hung up at once; it may not trust this certificate"))
        else:
            self._end(Disconnected("it hung up at once; if it has TLS, give certs (KVSTORE_CERTS)"))

    async def _dial(self, address: str, tls: ssl.SSLContext | None) -> None:
        host, _, port = address.rpartition(":")
        try:
            connected = await _connect(host := host.strip("[]"), int(port))
            async with asyncio.timeout(_CONNECT_SECONDS):
                await asyncio.get_running_loop().create_connection(
                    lambda: self, sock=connected, ssl=tls, server_hostname=host if tls else None
                )
        except Disconnected as error:
            self._end(error)
        except ssl.SSLCertVerificationError as error:
            self._end(Disconnected(f"its certificate is not accepted here: {error.verify_message}"))
        except (ssl.SSLError, ConnectionResetError):
            self._end(Disconnected("it may not use TLS" if tls else ""))
        except (OSError, UnicodeError):
            self._end(Disconnected())

    def _take_messages(self, data: bytearray) -> None:
        while len(data) >= _PREFIX_BYTES:
            if (size := int.from_bytes(data[:_PREFIX_BYTES])) > MAX_MESSAGE_BYTES:
                raise ProtocolError  # or it is compressed, which nobody has asked for
            if len(data) < (end := _PREFIX_BYTES + size):
                return
            self._messages.append(bytes(memoryview(data)[_PREFIX_BYTES:end]))
            del data[:end]
            self._may_read.set()

    def _flush(self) -> None:
        if not self._messages:  # so the other end waits for a slow reader
            self._http.acknowledge()
        outgoing = self._http.outgoing
        if outgoing and self._transport and not self._transport.is_closing():
            self._transport.write(b"".join(outgoing))
            outgoing.clear()

    def _end(self, ending: Disconnected) -> None:
        if self._ending is None:
            self._ending = ending
            self._may_read.set()
            self._may_write.set()
            if self._transport is not None:
                self._transport.abort()


def _ending_of(http: Exchange) -> Disconnected:
    """Only a proxy answers with another HTTP status than 200, or names its `server`."""
    headers = http.headers
    if (code := headers.get("grpc-status", "")).isdecimal() and len(code) < 3:
        return Ended(int(code), unquote(headers.get("grpc-message", "")))
    server = escape(headers.get("server", "it")[:40].encode())
    if (status := headers.get(":status", "200")) != "200":
        with suppress(ValueError):
            status += f" ({HTTPStatus(int(status)).phrase})"
        return Disconnected(f"{server} answered with HTTP status {escape(status[:40].encode())}")
    if http.is_reset and "server" in headers:
        return Disconnected(
            f"{server} reset the stream after {format_size(http.sent_bytes)} had been sent, as a "
            "proxy does when it loses the node, or at its limit on a request's body (HTTP status "
            "413, nginx's client_max_body_size)"
        )
    return Disconnected()


async def _connect(host: str, port: int) -> socket.socket:
    for family, place in await _look_up(host, port):
        connection = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            connection.setblocking(False)
            async with asyncio.timeout(_CONNECT_SECONDS):
                await asyncio.get_running_loop().sock_connect(connection, place)
            return connection
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError):
                raise
    raise Disconnected


async def _look_up(host: str, port: int) -> list[tuple[int, Any]]:
    with suppress(ValueError):
        is_v4 = ipaddress.ip_address(host).version == 4
        return [(socket.AF_INET if is_v4 else socket.AF_INET6, (host, port))]
    try:
        async with asyncio.timeout(_LOOK_UP_SECONDS):
            found = await asyncio.get_running_loop().getaddrinfo(
                host, port, type=socket.SOCK_STREAM
            )
    except TimeoutError:
        raise Disconnected(f"looking up its name took over {_LOOK_UP_SECONDS} s") from None
    return [(family, place) for family, *_, place in found]
