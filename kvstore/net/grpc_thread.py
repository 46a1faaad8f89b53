"""Streams over gRPC's blocking API.

gRPC's asyncio API misbehaves when a process has several event loops. The blocking client has a loop
of its own beside any that the application runs, so it stays clear of that API.
"""

import asyncio
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import grpc

from kvstore.net.credentials import Credentials
from kvstore.net.streams import Disconnected


class _ThreadStream:
    """Buffers without limit, so its user must bound what it has asked for."""

    def __init__(self, address: str, route: str, credentials: Credentials) -> None:
        self._credentials = credentials
        self._loop = asyncio.get_running_loop()
        self._outgoing: SimpleQueue[bytes | None] = SimpleQueue()
        self._incoming: asyncio.Queue[bytes | Disconnected] = asyncio.Queue()
        self._channel = credentials.channel(address)
        method: Any = self._channel.stream_stream(route)
        self._call = method(iter(self._outgoing.get, None), metadata=credentials.metadata)
        threading.Thread(target=self._read, name="kvstore-read", daemon=True).start()

    async def send(self, message: bytes) -> None:
        self._outgoing.put(message)

    async def receive(self) -> bytes:
        message = await self._incoming.get()
        if isinstance(message, Disconnected):
            raise message
        return message

    def close(self) -> None:
        self._outgoing.put(None)
        self._call.cancel()
        self._channel.close()

    def _read(self) -> None:
        ending = Disconnected()
        with suppress(RuntimeError):  # the loop has closed
            try:
                for message in self._call:
                    self._loop.call_soon_threadsafe(self._incoming.put_nowait, message)
            except grpc.RpcError as error:
                ending = self._credentials.explain(error)
            self._loop.call_soon_threadsafe(self._incoming.put_nowait, ending)


class ThreadNetwork:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials

    def open(self, address: str, route: str) -> _ThreadStream:
        return _ThreadStream(address, route, self._credentials)

    async def close(self) -> None:
        """Its streams have left nothing behind."""
