"""Streams within one event loop, for a node inside the application's process."""

import asyncio

from kvstore.net.streams import Disconnected, Handlers

_Pipe = asyncio.Queue[bytes | None]
"""A None ends the stream."""


class _End:
    incomplete_bytes = 0

    def __init__(self, incoming: _Pipe, outgoing: _Pipe) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    async def wait_connected(self) -> None:
        pass

    async def send(self, message: bytes) -> None:
        self._outgoing.put_nowait(message)

    async def receive(self) -> bytes:
        if (message := await self._incoming.get()) is None:
            raise Disconnected
        return message

    def close(self) -> None:
        self._incoming.put_nowait(None)
        self._outgoing.put_nowait(None)


class LocalNetwork:
    """Every address leads to the one node."""

    def __init__(self) -> None:
        self.handlers: Handlers = {}
        self._serving: set[asyncio.Future[None]] = set()

    def open(self, address: str, route: str) -> _End:
        there, back = _Pipe(), _Pipe()
        far_end = _End(there, back)
        task = asyncio.ensure_future(self.handlers[route](far_end))
        self._serving.add(task)
        task.add_done_callback(self._serving.discard)
        task.add_done_callback(lambda _: far_end.close())
        return _End(back, there)

    async def close(self) -> None:
        await asyncio.gather(*self._serving)
