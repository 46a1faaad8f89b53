"""Streams over gRPC's asyncio API."""

import asyncio
from typing import Any

import grpc

from kvstore.net.grpc_options import CHANNEL_OPTIONS
from kvstore.net.streams import Disconnected

_STREAM_ERRORS = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class GrpcStream:
    """Either end of a bidirectional call."""

    def __init__(self, call: Any) -> None:
        self._call = call

    async def send(self, message: bytes) -> None:
        try:
            await self._call.write(message)
        except (*_STREAM_ERRORS, asyncio.CancelledError) as error:
            raise _translate(error) from None

    async def receive(self) -> bytes:
        try:
            message = await self._call.read()
        except (*_STREAM_ERRORS, asyncio.CancelledError) as error:
            raise _translate(error) from None
        if not isinstance(message, bytes):
            raise Disconnected
        return message

    def close(self) -> None:
        """A served stream ends when its handler returns."""


def _translate(error: BaseException) -> BaseException:
    # gRPC raises CancelledError for a cancelled call too, though nobody has cancelled the task.
    task = asyncio.current_task()
    return asyncio.CancelledError() if task and task.cancelling() else Disconnected(str(error))


class _DialledStream(GrpcStream):
    """Has a channel to itself, so that opening it again really dials again."""

    def __init__(self, address: str, route: str, closing: set[asyncio.Task[None]]) -> None:
        self._channel = grpc.aio.insecure_channel(address, CHANNEL_OPTIONS)
        self._closing = closing
        super().__init__(self._channel.stream_stream(route)())

    def close(self) -> None:
        self._call.cancel()
        task = asyncio.create_task(self._channel.close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)


class AioNetwork:
    def __init__(self) -> None:
        self._closing: set[asyncio.Task[None]] = set()

    def open(self, address: str, route: str) -> GrpcStream:
        return _DialledStream(address, route, self._closing)

    async def close(self) -> None:
        if self._closing:
            await asyncio.gather(*self._closing)
            # gRPC reports the end of a cancelled call to this loop, which must still be there.
            await asyncio.sleep(0.01)
