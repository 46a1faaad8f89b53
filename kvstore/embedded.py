"""`kvstore.open`: a real node and a real client on one event loop, with no socket between them."""

import logging
import os
from pathlib import Path

from kvstore.client.blocking.client import Client
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.transport.session import Session
from kvstore.config import Config, NodeConfig
from kvstore.net.local import LocalNetwork
from kvstore.server.host import Host
from kvstore.server.node import Node
from kvstore.storage.lmdb_disk import LmdbDisk

_ADDRESS = "embedded:1"
_CONFIG = Config(nodes=(NodeConfig(1, _ADDRESS),), name="embedded")

_AFTER_FORK = (
    "a store from `kvstore.open` belongs to the process that opened it; to share data between "
    "processes, run a node and use `kvstore.connect`"
)

log = logging.getLogger(__name__)


def start(path: str | os.PathLike[str], timeout: float) -> Client:
    network = LocalNetwork()
    session = Session([_ADDRESS], network, timeout)
    disk = LmdbDisk(Path(path))
    nodes: list[Node] = []

    async def start_node() -> None:
        nodes.append(node := Node(_CONFIG, 1, Host(network, disk)))
        network.handlers = node.handlers
        await node.start()
        node.failure.add_done_callback(lambda failure: log.error("%s", failure.result()))

    async def stop() -> None:
        await session.close()
        for node in nodes:
            await node.leave()
            await node.close()
        disk.close()

    thread = LoopThread(stop, _AFTER_FORK)
    try:
        thread.run(start_node())
    except BaseException:
        thread.close()
        raise
    return Client(session, thread)
