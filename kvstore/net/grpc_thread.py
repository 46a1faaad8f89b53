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

from kvstore.net.grpc_options import CHANNEL_OPTIONS
from kvstore.net.streams import Disconnected


class _ThreadStream:
    """Buffers without limit, so its user must bound what it has asked for."""

    def __init__(self, address: str, route: str) -> None:
        self._loop = asyncio.get_running_loop()
        self._outgoing: SimpleQueue[bytes | None] = SimpleQueue()
        self._incoming: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._channel = grpc.insecure_channel(address, CHANNEL_OPTIONS)
        method: Any = self._channel.stream_stream(route)
        self._call = method(iter(self._outgoing.get, None))
        threading.Thread(target=self._read, name="kvstore-read", daemon=True).start()

    async def send(self, message: bytes) -> None:
        self._outgoing.put(message)

    async def receive(self) -> bytes:
        message = await self._incoming.get()
        if message is None:
            raise Disconnected
        return message

    def close(self) -> None:
        self._outgoing.put(None)
        self._call.cancel()
        self._channel.close()

    def _read(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            with suppress(grpc.RpcError):
                for message in self._call:
                    self._loop.call_soon_threadsafe(self._incoming.put_nowait, message)
            self._loop.call_soon_threadsafe(self._incoming.put_nowait, None)


class ThreadNetwork:
    def open(self, address: str, route: str) -> _ThreadStream:
        return _ThreadStream(address, route)

    async def close(self) -> None:
        """Its streams have left nothing behind."""
