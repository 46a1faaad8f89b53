"""A node as a process: the real clock, gRPC, LMDB and signals."""

import asyncio
import gc
import logging
import resource
import signal
import ssl
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

import grpc
import uvloop

from kvstore.config import Config, NodeConfig
from kvstore.daemon import logs, tls
from kvstore.daemon.guard import Guard
from kvstore.daemon.listener import Listener
from kvstore.daemon.relay import Relay
from kvstore.daemon.routes import Routes
from kvstore.daemon.web import http
from kvstore.daemon.web.pages import Pages
from kvstore.errors import ConfigError, NodeRemoved
from kvstore.net.credentials import Certificates, Credentials, tls_context
from kvstore.net.dialling import TcpNetwork
from kvstore.net.ports import host_of, is_loopback
from kvstore.net.streams import MAX_MESSAGE_BYTES
from kvstore.server.host import Host
from kvstore.server.node import Node
from kvstore.storage.lmdb_disk import LmdbDisk

_MAX_CALLS = 4096
_SERVER_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", -1),
    # Liveness is judged above gRPC. Keepalive only frees what a vanished host leaves behind.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
]

log = logging.getLogger(__name__)


def serve(
    config: Config, id: int, wall_ns: Callable[[], int] = time.time_ns, *, join: bool = False
) -> None:
    """Run node `id` until SIGTERM or SIGINT. Raises NodeError if it cannot start or go on."""
    logs.configure(id, config.log_format)
    certificates = _certificates_of(config, config.node(id))
    _raise_file_limit()
    gc.freeze()  # what has been imported need never be looked through again
    uvloop.run(_serve(config, id, certificates, wall_ns, join))


def _certificates_of(config: Config, me: NodeConfig) -> Certificates | None:
    if (folder := config.certs_of(me.id)) is None:
        for address in filter(None, () if config.insecure else (me.bind_address, me.http)):
            if not is_loopback(host_of(address)):
                raise ConfigError(
                    f"{address} is not a loopback address, and without TLS anyone who reaches it "
                    'could do anything.\nPut certs = "certs" in [cluster] and run `kvctl certs '
                    "init`, or on a network that you trust put insecure = true there."
                )
        return None
    try:
        certificates = Certificates.load(folder)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if fault := tls.fault_of_node(
        certificates, host_of(me.address), has_peers=len(config.nodes) > 1
    ):
        raise ConfigError(
            f"the certificate in {folder} {fault}; get another from your authority, or run "
            "`kvctl certs init --renew`"
        )
    return certificates


async def _serve(
    config: Config, id: int, own: Certificates | None, wall_ns: Callable[[], int], join: bool
) -> None:
    me, disk = config.node(id), LmdbDisk(config.directory_of(id))
    node = Node(config, id, Host(TcpNetwork(Credentials(own)), disk, wall_ns), join=join)
    relay = Relay()
    routes = Routes(node, Guard(node, own is not None, relay.origin_of))
    server = grpc.aio.server(
        handlers=[routes],
        options=_SERVER_OPTIONS,
        maximum_concurrent_rpcs=_MAX_CALLS,
    )
    folder = config.certs_of(id)
    context = tls_context(folder, ssl.PROTOCOL_TLS_SERVER, ["h2"]) if folder else None
    listener = Listener(context, routes.serve_stream, relay)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(listener.close)
        stack.push_async_callback(server.stop, 0.1)
        stack.push_async_callback(node.close)
        listener.bind(me.bind_address)
        if own is None:
            server.add_insecure_port(relay.grpc_address)
        else:
            server.add_secure_port(relay.grpc_address, tls.for_serving(own))
        if me.http:
            pages = Pages(node, config, own)
            stack.callback((await http.serve(me.http, config.certs_of(id), pages.answer)).close)
        await server.start()
        listener.start()
        await _live(node)
    if node.failure.done():
        if not (isinstance(node.failure.result(), NodeRemoved) and node.has_served):
            raise node.failure.result()
        log.info("%s", node.failure.result())
    log.info("stopped")


async def _live(node: Node) -> None:
    """Until a signal has stopped it, or it has failed."""
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async def live() -> None:
        await node.start()
        await stop.wait()
        log.info("stopping")
        await node.leave()

    living, stopping = asyncio.create_task(live()), asyncio.create_task(stop.wait())
    ends: list[asyncio.Future[Any]] = [living, node.failure]
    await asyncio.wait([*ends, stopping], return_when=asyncio.FIRST_COMPLETED)
    if node.is_serving:
        await asyncio.wait(ends, timeout=10, return_when=asyncio.FIRST_COMPLETED)
    living.cancel()
    await asyncio.gather(living, return_exceptions=True)


def _raise_file_limit() -> None:
    """A worker process has a connection of its own, and one to grpcio takes three descriptors."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
