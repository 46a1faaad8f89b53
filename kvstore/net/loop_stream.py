"""Either end of a gRPC stream, on the event loop itself.

grpcio would pass each message through two more threads, which triples its cost. Its asyncio API
also cannot serve two loops in a process, or survive a fork.
"""

import asyncio
from typing import Any

from kvstore.net.http2 import Http2End, ProtocolError, with_prefix
from kvstore.net.streams import Disconnected

_MOST_MESSAGES_AT_ONCE = 64
"""A window holds millions of small ones, and the loop has heartbeats to send meanwhile."""


class LoopStream(asyncio.Protocol):
    def __init__(self, http: Http2End) -> None:
        self._http = http
        self._transport: asyncio.Transport | None = None
        self._is_writable = False
        self._taken_at_once = 0
        self._ending: Disconnected | None = None
        self._may_read, self._may_write = asyncio.Event(), asyncio.Event()

    @property
    def incomplete_bytes(self) -> int:
        return self._http.held_bytes

    async def send(self, message: bytes, *, is_last: bool = False) -> None:
        rest = with_prefix(message)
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
        if self._taken_at_once == _MOST_MESSAGES_AT_ONCE:
            self._taken_at_once = 0
            await asyncio.sleep(0)
        try:
            while not self._http.has_message:
                if self._ending is not None:
                    raise self._ending
                self._http.acknowledge()  # only now, so the other end waits for a slow reader
                self._flush()
                self._may_read.clear()
                await self._may_read.wait()
                self._taken_at_once = 0
        except ProtocolError:
            self._end(ending := Disconnected("it has sent a message that is too big"))
            raise ending from None
        self._taken_at_once += 1
        return self._http.take_message()

    def close(self) -> None:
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
        if self._ending is None and (ending := self._feed(data)):
            self._end(ending)
        self._flush()
        self._may_read.set()
        self._may_write.set()

    def connection_lost(self, error: Exception | None) -> None:
        self._end(Disconnected())

    def _feed(self, data: bytes) -> Disconnected | None:
        """Returns the ending, if these bytes end the stream."""
        raise NotImplementedError

    def _flush(self) -> None:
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
