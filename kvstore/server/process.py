"""A node as a process: the real clock, gRPC, LMDB and signals."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
import uvloop

from kvstore.config import Config
from kvstore.errors import NodeError, NodeRemoved
from kvstore.net.grpc_aio import AioNetwork, GrpcStream
from kvstore.net.grpc_options import SERVER_OPTIONS
from kvstore.net.ports import check_free
from kvstore.net.streams import Stream
from kvstore.server.host import Host
from kvstore.server.node import Node
from kvstore.server.unary_door import UnaryDoor
from kvstore.storage.lmdb_disk import LmdbDisk

_MAX_CALLS = 4096

log = logging.getLogger(__name__)


def serve(
    config: Config, id: int, wall_ns: Callable[[], int] = time.time_ns, *, join: bool = False
) -> None:
    """Run node `id` until SIGTERM or SIGINT. Raises NodeError if it cannot start or go on."""
    config.node(id)
    logging.basicConfig(
        level=logging.INFO,
        format=f"%(asctime)s.%(msecs)03d %(levelname)-7s node {id}: %(message)s",
        datefmt="%Y-%m-%d %H:%M:%S",
    )
    # Requests make many short-lived objects and few cycles, so frequent collections find nothing.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    uvloop.run(_serve(config, id, wall_ns, join))


async def _serve(config: Config, id: int, wall_ns: Callable[[], int], join: bool) -> None:
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    node = Node(
        config, id, Host(AioNetwork(), LmdbDisk(config.directory_of(id)), wall_ns), join=join
    )
    server = grpc.aio.server(
        handlers=[_Routes(node)], options=SERVER_OPTIONS, maximum_concurrent_rpcs=_MAX_CALLS
    )

    async def live() -> None:
        await node.start()
        await stop.wait()
        log.info("stopping")
        await node.leave()

    try:
        _listen(server, config.node(id).bind_address)
        await server.start()
        living, stopping = asyncio.create_task(live()), asyncio.create_task(stop.wait())
        ends: list[asyncio.Future[Any]] = [living, node.failure]
        await asyncio.wait([*ends, stopping], return_when=asyncio.FIRST_COMPLETED)
        if node.is_serving:
            await asyncio.wait(ends, timeout=10, return_when=asyncio.FIRST_COMPLETED)
        living.cancel()
        await asyncio.gather(living, return_exceptions=True)
    finally:
        await node.close()
        await server.stop(0.1)
    if node.failure.done():
        if not (isinstance(node.failure.result(), NodeRemoved) and node.has_served):
            raise node.failure.result()
        log.info("%s", node.failure.result())
    log.info("stopped")


def _listen(server: grpc.aio.Server, address: str) -> None:
    check_free(address)  # gRPC would not say why it cannot bind
    try:
        server.add_insecure_port(address)
    except RuntimeError:
        raise NodeError(f"cannot listen on {address}; check the address and the port") from None


class _Routes(grpc.GenericRpcHandler):
    def __init__(self, node: Node) -> None:
        self._handlers = UnaryDoor(node).handlers()
        for route, handler in node.handlers.items():
            self._handlers[route] = _stream_handler(handler)

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        return self._handlers.get(handler_call_details.method)


def _stream_handler(handler: Callable[[Stream], Awaitable[None]]) -> Any:
    async def handle(_: object, context: Any) -> None:
        # Left to the first write, it would be sent twice if the handler ended during that write.
        try:
            await context.send_initial_metadata(())
        except grpc.aio.BaseError:
            return  # the caller has gone already
        await handler(GrpcStream(context))

    return grpc.stream_stream_rpc_method_handler(handle)
