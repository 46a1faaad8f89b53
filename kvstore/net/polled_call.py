"""Dials a gRPC stream without an event loop, for a caller that blocks.

A `PolledCall` never waits. `advance` does what its socket allows, and `wait_for_any` waits for
several calls at once, in a way that gevent can interleave.

A signal handler can raise anything at any line here, even an OSError. So only errors that have an
errno count as the network's. After any other, the call must be closed.
"""

import errno
import os
import select
import socket
import ssl
import time
from collections.abc import Collection

from kvstore.net.credentials import Credentials
from kvstore.net.grpc_call import CONNECT_SECONDS, LOOK_UP_SECONDS, GrpcCall, Place, slow_look_up
from kvstore.net.http2 import ProtocolError, with_prefix
from kvstore.net.streams import Disconnected
from kvstore.threads import start_bare_thread, unpatched

_READ_BYTES = 1 << 16
_LOOK_AGAIN_SECONDS = 0.002
"""While a name is looked up, there is no socket to wait for."""


class PolledCall:
    def __init__(self, address: str, route: str, credentials: Credentials) -> None:
        self._call = call = GrpcCall(address, route, credentials, None)
        self._http = call.http
        self._process = os.getpid()
        self.socket: socket.socket | None = None
        self.is_open = False
        """It has been dialled. Until then it keeps its own time limits."""
        self.heard_at = 0.0
        self.unsent = memoryview(b"")
        """The part of the last message that has not left. The other end ignores half a message."""
        self._unwritten = bytearray()
        self._is_connected = False
        self._ending: Disconnected | None = None
        self._due = time.monotonic() + LOOK_UP_SECONDS
        self._tls: ssl.SSLObject | None = None
        self._from_peer, self._to_peer = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._places = [numeric] if (numeric := call.numeric_place) else None
        if self._places is None:
            try:
                start_bare_thread(self._look_up)
            except RuntimeError as error:  # no thread can start while the interpreter exits
                if "new thread" not in str(error):
                    raise
                self._look_up()

    @property
    def events(self) -> int:
        return select.POLLIN | (select.POLLOUT if self._unwritten or not self._is_connected else 0)

    def send(self, message: bytes) -> None:
        """Only while it is open, and nothing is `unsent`."""
        self.unsent = with_prefix(message)
        self.advance(reads=False)

    def receive(self) -> bytes | None:
        """A message that has arrived whole. Raises Disconnected once none can come any more."""
        try:
            if self._http.has_message:
                return self._http.take_message()
        except ProtocolError:
            raise Disconnected("it has sent a message that is too big") from None
        if self._ending is not None:
            raise self._ending
        return None

    def advance(self, *, reads: bool = True) -> bool:
        """Returns whether more may be there to read."""
        if self._process != os.getpid():  # a greenlet lives on in a child, in the midst of its call
            self._ending = Disconnected()
        try:
            if self._ending is not None or not (self.is_open or self._dial()):
                return False
            has_more = reads and self._read()
            self._write()
            return has_more
        except (Disconnected, ProtocolError, OSError) as error:
            if isinstance(error, OSError) and error.errno is None:
                raise
            if not self.is_open:
                self._ending = self._call.ending_of_dial(error)
            self._ending = self._ending or self._call.ending_at_hang_up()
            return False

    def close(self) -> None:
        """It sends nothing, so a forked child can close its copy of its parent's call."""
        if self.socket is not None:
            self.socket.close()

    def _look_up(self) -> None:
        look_up, call = unpatched("socket", "getaddrinfo"), self._call
        try:
            found = look_up(call.host, call.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            found = []
        self._places = [(family, place) for family, *_, place in found]

    def _dial(self) -> bool:
        is_late = time.monotonic() > self._due
        if self._places is None:
            if is_late:
                raise slow_look_up()
            return False
        if not (self._is_connected or self._connect(self._places, is_late)):
            return False
        if self._tls is not None and not self._shake_hands(self._tls):
            if time.monotonic() > self._due:
                raise Disconnected
            return False
        self.is_open, self.heard_at = True, time.monotonic()
        return True

    def _connect(self, places: list[Place], is_late: bool) -> bool:
        while places:
            family, place = places[0]
            if self.socket is None:
                self.socket = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
                self.socket.setblocking(False)
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._due, is_late = time.monotonic() + CONNECT_SECONDS, False
            if (status := self.socket.connect_ex(place)) in (0, errno.EISCONN):
                self._is_connected, self._due = True, time.monotonic() + CONNECT_SECONDS
                if context := self._call.tls:
                    host = self._call.host
                    self._tls = context.wrap_bio(self._from_peer, self._to_peer, False, host)
                return True
            if status in (errno.EINPROGRESS, errno.EALREADY, errno.EAGAIN) and not is_late:
                return False
            self.socket.close()
            self.socket = None
            del places[0]
        raise Disconnected

    def _shake_hands(self, tls: ssl.SSLObject) -> bool:
        self._from_peer.write(self._receive_bytes())
        try:
            tls.do_handshake()
        except ssl.SSLWantReadError:
            self._unwritten += self._to_peer.read()
            self._send_bytes()
            return False
        return True

    def _read(self) -> bool:
        data = self._receive_bytes()
        has_more = len(data) == _READ_BYTES
        if self._tls is not None:
            self._from_peer.write(data)
            data = _decrypt(self._tls)
        if data:
            self.heard_at = time.monotonic()
            self._ending = self._call.feed(data)
        return has_more

    def _write(self) -> None:
        http = self._http
        if self.unsent:
            self.unsent = http.send(self.unsent)
        http.acknowledge()
        if http.outgoing:
            data = b"".join(http.outgoing)
            http.outgoing.clear()
            if self._tls is not None:
                self._tls.write(data)
                data = self._to_peer.read()
            self._unwritten += data
        self._send_bytes()

    def _receive_bytes(self) -> bytes:
        assert self.socket is not None
        try:
            if data := self.socket.recv(_READ_BYTES):
                return data
        except BlockingIOError:
            return b""
        raise ConnectionResetError(errno.ECONNRESET, "it has hung up")

    def _send_bytes(self) -> None:
        assert self.socket is not None
        try:
            if self._unwritten:
                del self._unwritten[: self.socket.send(self._unwritten, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass


def wait_for_any(calls: Collection[PolledCall], seconds: float) -> None:
    """Returns when one of them can advance, or the time is up."""
    poll = select.poll()
    for call in calls:
        if call.socket is None:
            seconds = min(seconds, _LOOK_AGAIN_SECONDS)
        else:
            poll.register(call.socket, call.events)
    poll.poll(max(0.0, seconds * 1000))


def _decrypt(tls: ssl.SSLObject) -> bytes:
    pieces = []
    try:
        while piece := tls.read(_READ_BYTES):
            pieces.append(piece)
    except ssl.SSLWantReadError:
        pass
    return b"".join(pieces)
