"""Every gRPC route. Each begins by asking the guard, except those of the health service."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

from kvstore.daemon import standard_services
from kvstore.daemon.guard import CallInfo, Context, Guard, refuse
from kvstore.daemon.unary_service import UnaryService
from kvstore.net import streams
from kvstore.net.streams import Disconnected, Stream
from kvstore.protocol.rights import denied
from kvstore.server.node import Node
from txn.errors import Refused

_PEER_ROUTES = streams.MEET, streams.TALK, streams.SNAPSHOT
_STREAM_ERRORS = (
    grpc.RpcError,
    grpc.aio.BaseError,
    asyncio.InvalidStateError,
    asyncio.CancelledError,
)


class Routes(grpc.GenericRpcHandler):
    def __init__(self, node: Node, guard: Guard) -> None:
        self._node = node
        self._guard = guard
        self._handlers = UnaryService(node, guard).handlers() | standard_services.handlers(
            node, guard
        )
        for route in streams.BATCH, *_PEER_ROUTES:
            self._handlers[route] = grpc.stream_stream_rpc_method_handler(
                partial(self._stream, route)
            )

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        return self._handlers.get(handler_call_details.method)

    async def serve_stream(
        self, route: str, call: CallInfo, begin: Callable[[], Awaitable[Stream]]
    ) -> None:
        """Whether it has come through grpcio or not."""
        node = self._node
        with suppress(Disconnected):
            if route == streams.BATCH:
                caller = self._guard.check_client(call)
                await node.run_to_end(node.parts.batches.serve(await begin(), caller))
            elif route in _PEER_ROUTES:
                self._guard.check_peer(call)
                await node.handlers[route](await begin())
            else:
                raise denied("that route is not served on such a connection")

    async def _stream(self, route: str, _: object, context: Context) -> None:
        try:
            await self.serve_stream(route, self._guard.info_of(context), partial(_open, context))
        except Refused as refusal:
            await refuse(context, refusal)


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
