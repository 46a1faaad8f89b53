"""Streams over gRPC's asyncio API."""

import asyncio
from typing import Any

import grpc

from kvstore.net.credentials import NONE, Credentials
from kvstore.net.streams import Disconnected

_STREAM_ERRORS = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class GrpcStream:
    """Either end of a bidirectional call."""

    def __init__(self, call: Any, credentials: Credentials = NONE) -> None:
        self._call = call
        self._credentials = credentials

    async def send(self, message: bytes) -> None:
        try:
            await self._call.write(message)
        except (*_STREAM_ERRORS, asyncio.CancelledError) as error:
            raise self._translate(error) from None

    async def receive(self) -> bytes:
        try:
            message = await self._call.read()
        except (*_STREAM_ERRORS, asyncio.CancelledError) as error:
            raise self._translate(error) from None
        if not isinstance(message, bytes):
            raise Disconnected
        return message

    def close(self) -> None:
        """A served stream ends when its handler returns."""

    def _translate(self, error: BaseException) -> BaseException:
        # gRPC raises CancelledError for a cancelled call too, though nobody has cancelled the task.
        if (task := asyncio.current_task()) and task.cancelling():
            return asyncio.CancelledError()
        return self._credentials.explain(error)


class _DialledStream(GrpcStream):
    """Has a channel to itself, so that opening it again really dials again."""

    def __init__(
        self, address: str, route: str, credentials: Credentials, closing: set[asyncio.Task[None]]
    ) -> None:
        self._channel = credentials.channel(address, grpc.aio)
        self._closing = closing
        super().__init__(
            self._channel.stream_stream(route)(metadata=credentials.metadata), credentials
        )

    def close(self) -> None:
        self._call.cancel()
        task = asyncio.create_task(self._channel.close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)


class AioNetwork:
    def __init__(self, credentials: Credentials = NONE) -> None:
        self._credentials = credentials
        self._closing: set[asyncio.Task[None]] = set()

    def open(self, address: str, route: str) -> GrpcStream:
        return _DialledStream(address, route, self._credentials, self._closing)

    async def close(self) -> None:
        if self._closing:
            await asyncio.gather(*self._closing)
            # gRPC reports the end of a cancelled call to this loop, which must still be there.
            await asyncio.sleep(0.01)
