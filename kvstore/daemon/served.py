"""The serving end of one of our own streams, on the event loop instead of in grpcio."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import quote

from kvstore.daemon.guard import CallInfo, status_of
from kvstore.net.http2 import Http2Server, ProtocolError
from kvstore.net.loop_stream import LoopStream
from kvstore.net.streams import Disconnected, Stream
from txn.errors import Refused

Serve = Callable[[str, CallInfo, Callable[[], Awaitable[Stream]]], Awaitable[None]]
"""Takes a route, the caller, and what begins the response. Raises Refused before it calls that."""

_RESPONSE_HEADERS = (":status", "200"), ("content-type", "application/grpc")
_LINGER_SECONDS = 1


class ServedCall(LoopStream):
    def __init__(self, origin: str) -> None:
        self._server = Http2Server()
        super().__init__(self._server)
        self._origin = origin
        self._is_answered = False

    async def wait_for_request(self) -> None:
        while not self._server.headers:
            if self._ending is not None:
                raise ConnectionResetError
            self._may_read.clear()
            await self._may_read.wait()

    async def answer(self, serve: Serve) -> None:
        headers = self._server.headers
        info = CallInfo(self._role(), headers.get("authorization"), self._origin)
        trailers = [("grpc-status", "0")]
        try:
            await serve(headers.get(":path", ""), info, self._begin)
        except Refused as refusal:
            status = str(status_of(refusal).value[0])
            trailers = [*_RESPONSE_HEADERS, ("grpc-status", status)]
            trailers.append(("grpc-message", quote(str(refusal))))
        self._server.send_headers(trailers, is_last=True)
        self._flush()
        self._is_answered = True
        # To close with unread data would reset the connection, and could lose the trailers.
        with suppress(TimeoutError, Disconnected):
            async with asyncio.timeout(_LINGER_SECONDS):
                while True:
                    await self.receive()

    async def _begin(self) -> Stream:
        self._server.send_headers(_RESPONSE_HEADERS)
        return self

    def _role(self) -> str:
        certificate = self._transport and self._transport.get_extra_info("peercert")
        names = [pair for part in (certificate or {}).get("subject", ()) for pair in part]
        return next((value for kind, value in names if kind == "commonName"), "")

    def _feed(self, data: bytes) -> Disconnected | None:
        if self._is_answered:
            return None  # a caller that has been refused must not keep the loop busy
        try:
            self._server.feed(data)
        except ProtocolError:
            return Disconnected()
        return Disconnected() if self._server.has_ended else None
