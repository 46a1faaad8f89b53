"""Every gRPC route. Each begins by asking the guard, except those of the health service."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import grpc

from kvstore.daemon import standard_services
from kvstore.daemon.guard import Context, Guard
from kvstore.daemon.unary_service import UnaryService
from kvstore.net import streams
from kvstore.net.streams import Disconnected, Stream
from kvstore.server.node import Node

_STREAM_ERRORS = (
    grpc.RpcError,
    grpc.aio.BaseError,
    asyncio.InvalidStateError,
    asyncio.CancelledError,
)


class Routes(grpc.GenericRpcHandler):
    def __init__(self, node: Node, has_tls: bool) -> None:
        self._node = node
        self._guard = guard = Guard(node, has_tls)
        self._handlers = UnaryService(node, guard).handlers() | standard_services.handlers(
            node, guard
        )
        self._handlers[streams.BATCH] = grpc.stream_stream_rpc_method_handler(self._batches)
        for route in streams.MEET, streams.TALK, streams.SNAPSHOT:
            self._handlers[route] = self._for_peers(node.handlers[route])

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        return self._handlers.get(handler_call_details.method)

    async def _batches(self, _: object, context: Context) -> None:
        caller = await self._guard.admit_client(context)
        with suppress(Disconnected):
            await self._node.run_to_end(
                self._node.parts.batches.serve(await _open(context), caller)
            )

    def _for_peers(self, serve: Callable[[Stream], Awaitable[None]]) -> Any:
        async def handle(_: object, context: Context) -> None:
            await self._guard.admit_peer(context)
            with suppress(Disconnected):
                await serve(await _open(context))

        return grpc.stream_stream_rpc_method_handler(handle)


class _Served:
    """The serving end of a stream."""

    def __init__(self, context: Context) -> None:
        self._context = context

    async def send(self, message: bytes) -> None:
        try:
            await self._context.write(message)
        except _STREAM_ERRORS:
            raise _ending() from None

    async def receive(self) -> bytes:
        try:
            message = await self._context.read()
        except _STREAM_ERRORS:
            raise _ending() from None
        if not isinstance(message, bytes):
            raise Disconnected
        return message

    def close(self) -> None:
        """It ends when its handler returns."""


def _ending() -> BaseException:
    # gRPC raises CancelledError for a cancelled call too, though nobody has cancelled the task.
    task = asyncio.current_task()
    return asyncio.CancelledError() if task and task.cancelling() else Disconnected()


async def _open(context: Context) -> Stream:
    # Left to the first write, it would be sent twice if the handler ended during that write.
    try:
        await context.send_initial_metadata(())
    except grpc.aio.BaseError:
        raise Disconnected from None  # the caller has gone already
    return _Served(context)
