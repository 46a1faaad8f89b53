"""Starts a node and stops it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from kvstore.config import Config
from kvstore.errors import NodeRemoved
from kvstore.net import streams
from kvstore.net.streams import Handlers, Stream
from kvstore.protocol.keyspace import ROOT_RANGE
from kvstore.server.cluster.admin_service import AdminService
from kvstore.server.cluster.bootstrap import Bootstrap
from kvstore.server.host import Host
from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.replicas import Replicas
from kvstore.server.ranges.store import Store
from kvstore.server.requests.admission import Admission
from kvstore.server.requests.batch_service import BatchService
from kvstore.server.requests.gateway import Gateway
from kvstore.server.upkeep.loops import Upkeep
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks
from kvstore.v1.stored_pb2 import Member

T = TypeVar("T")

_DRAIN_SECONDS = 1.0
_LAST_ANSWERS_SECONDS = 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Parts:
    """What a node is made of, from the lowest layer up."""

    transport: Transport
    store: Store
    gateway: Gateway
    batches: BatchService
    upkeep: Upkeep
    admin: AdminService


class Node:
    """Make it, offer `handlers` to the network, `start` it, and in the end `close` it.

    Any error in the background is fatal, and ends up in `failure`: a node that cannot trust its
    own state must not go on.
    """

    def __init__(self, config: Config, id: int, host: Host, *, join: bool = False) -> None:
        self.id = id
        self._config = config
        self._host = host
        self._join = join
        self._directory = DataDirectory(host.disk)
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.tasks = Tasks(self._fail)
        self.admission = Admission()
        self.replicas = Replicas()
        self.metrics = NodeMetrics()
        self.is_serving = self.has_served = False
        self._open_routes: dict[str, Callable[[Stream], Coroutine[Any, Any, None]]] = {}
        self._parts: Parts | None = None

    @property
    def parts(self) -> Parts:
        assert self._parts is not None, "the node does not belong to a cluster yet"
        return self._parts

    @property
    def is_open(self) -> bool:
        return self.is_serving and not self.admission.closed

    @property
    def handlers(self) -> Handlers:
        routes = streams.BATCH, streams.MEET, streams.TALK, streams.SNAPSHOT
        return {route: self._handler_of(route) for route in routes}

    async def start(self) -> None:
        """Returns when the node takes requests. That needs a peer, and at first all of them."""
        starting = self.tasks.spawn(self._start())
        await asyncio.wait([starting, self.failure], return_when=asyncio.FIRST_COMPLETED)  # type: ignore[type-var]
        if self.failure.done():
            raise self.failure.result()
        starting.result()

    async def leave(self) -> None:
        """Make ready to stop: hand leadership over, finish what has begun, and checkpoint."""
        if not self.is_serving:
            return
        self.parts.store.driver.leaving = True
        await self.parts.upkeep.mover.hand_over_all()
        self.admission.closed = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while self.admission.weight:
                    await asyncio.sleep(0.01)
        await self.parts.store.checkpoints.attempt()
        await self._directory.journal.retire()

    async def close(self) -> None:
        self.is_serving = False
        self._open_routes.clear()
        await self.tasks.close()
        await self._host.network.close()
        self._host.disk.close()

    async def run_to_end(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work` as the node's own, where a caller that goes away cannot cancel it."""
        task = self.tasks.spawn(work)
        await asyncio.wait([task])
        if task.cancelled() or task.exception():
            raise streams.Disconnected("the node has stopped")
        return task.result()

    def _handler_of(self, route: str) -> Callable[[Stream], Awaitable[None]]:
        async def handle(stream: Stream) -> None:
            if serve := self._open_routes.get(route):
                with suppress(streams.Disconnected):
                    await self.run_to_end(serve(stream))

        return handle

    def _fail(self, error: BaseException) -> None:
        if not self.failure.done():
            self.failure.set_result(error)
            self.is_serving = False
            self.tasks.cancel()

    async def _stop_as_removed(self) -> None:
        self.admission.closed = True
        await asyncio.sleep(_LAST_ANSWERS_SECONDS)
        raise NodeRemoved(
            f"node {self.id} has been removed from its cluster; delete its data directory, and "
            "take it out of the configuration"
        )

    def _on_metadata(self) -> None:
        self.parts.transport.follow_metadata()
        self.parts.store.driver.wake()
        if self.parts.transport.nodes.is_removed:
            self.tasks.spawn(self._stop_as_removed())

    async def _start(self) -> None:
        config, directory, spawn = self._config, self._directory, self.tasks.spawn
        me = Member(id=self.id, address=config.node(self.id).address)
        await directory.claim(me, config.name, self._host.random)
        bootstrap = Bootstrap(config, directory, self._host.network, self._join)
        self._open_routes[streams.MEET] = bootstrap.serve
        await bootstrap.run()

        transport = Transport(config, directory, self._host, self.tasks)
        store = Store(transport, self.replicas, self.metrics)
        gateway, upkeep = Gateway(transport, store), Upkeep(transport, store)
        batches = BatchService(transport, gateway, self.admission)
        admin = AdminService(transport, store, gateway, upkeep)
        self._parts = Parts(transport, store, gateway, batches, upkeep, admin)
        transport.nodes.on_change = self._on_metadata
        if transport.nodes.is_removed:
            await self._stop_as_removed()

        spawn(store.checkpoints.run())
        await store.lifecycle.open_all()
        store.receiver.discard_staged()
        await transport.clock.wait_for_last_ceiling()
        self._open_routes[streams.TALK] = transport.peers.serve
        transport.peers.follow_metadata()
        await transport.clock.wait_until_vouched_for(or_go_alone=self._is_sole_root_voter)

        for loop in store.driver.run, store.driver.tick, store.lifecycle.run, *upkeep.loops:
            spawn(loop())
        spawn(admin.membership.publish_own_address(config.node(self.id)))
        bootstrap.admit = admin.membership.admit
        self._open_routes[streams.SNAPSHOT] = store.receiver.serve
        self._open_routes[streams.BATCH] = batches.serve
        self.is_serving = self.has_served = True
        log.info("serving at %s with %d replicas", me.address, len(self.replicas))

    @property
    def _is_sole_root_voter(self) -> bool:
        """Then the others may have been removed, by metadata that is so far only in its log."""
        root = self.replicas.get(ROOT_RANGE)
        return root is not None and root.raft.log.members.voters == {self.id}
