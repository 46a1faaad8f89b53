"""The calling end of one gRPC call, without I/O: its headers, and the reason why it has ended."""

import ipaddress
import socket
import ssl
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from kvstore.net.credentials import Credentials
from kvstore.net.http2 import Http2Client, ProtocolError
from kvstore.net.streams import SERVED_ON_THE_LOOP, Disconnected, Ended
from kvstore.text import escape, format_size

LOOK_UP_SECONDS = 30
CONNECT_SECONDS = 4
"""For each address of a name. Dialling again is quicker than TCP's own backoff."""
_MOST_MILLISECONDS = 10**8 - 1

Place = tuple[int, Any]
"""An address family, and a socket address."""


class GrpcCall:
    def __init__(
        self, address: str, route: str, credentials: Credentials, timeout: float | None
    ) -> None:
        """`timeout` is sent to the other end, and not enforced here."""
        host, _, port = address.rpartition(":")
        self.host, self.port = host.strip("[]"), int(port)
        self._certificates = own = credentials.certificates
        is_direct = route in SERVED_ON_THE_LOOP
        self.tls = None if own is None else own.for_one_call if is_direct else own.for_dialling
        headers = {
            ":method": "POST",
            ":scheme": "https" if own else "http",
            ":authority": address,
            ":path": route,
            "te": "trailers",
            "content-type": "application/grpc",
        }
        if timeout is not None:
            headers["grpc-timeout"] = f"{min(round(timeout * 1000), _MOST_MILLISECONDS)}m"
        self.http = Http2Client([*headers.items(), *credentials.metadata], says_one_call=is_direct)

    @property
    def numeric_place(self) -> Place | None:
        """None if the host is a name, which must be looked up."""
        with suppress(ValueError):
            is_v4 = ipaddress.ip_address(self.host).version == 4
            return socket.AF_INET if is_v4 else socket.AF_INET6, (self.host, self.port)
        return None

    def feed(self, data: bytes) -> Disconnected | None:
        """Returns the ending, if the call has ended. Messages may still be waiting in `http`."""
        http = self.http
        try:
            http.feed(data)
        except ProtocolError as error:
            return Disconnected(str(error) or "it does not speak gRPC, or only with TLS")
        if http.headers.get(":status", "200") != "200":
            http.data.clear()  # it is a page for people
            return _ending_of(http)
        return _ending_of(http) if http.has_ended else None

    def ending_at_hang_up(self) -> Disconnected:
        if self.http.has_settings:
            return Disconnected()
        if self._certificates is None:
            return Disconnected("it hung up at once; if it has TLS, give certs (KVSTORE_CERTS)")
        if fault := self._certificates.fault:
            return Disconnected(f"it hung up at once; the certificate given here {fault}")
        return Disconnected("it hung up at once; it may not trust this certificate")

    def ending_of_dial(self, error: Exception) -> Disconnected:
        if isinstance(error, ssl.SSLCertVerificationError):
            return Disconnected(f"its certificate is not accepted here: {error.verify_message}")
        if self.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return Disconnected("it may not use TLS")
        return error if isinstance(error, Disconnected) else Disconnected()


def slow_look_up() -> Disconnected:
    return Disconnected(f"looking up its name took over {LOOK_UP_SECONDS} s")


def _ending_of(http: Http2Client) -> Disconnected:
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
