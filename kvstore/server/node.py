"""Wires a node together, starts it and stops it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from kvstore.config import Config
from kvstore.net import streams
from kvstore.net.streams import Handlers, Stream
from kvstore.server.admin import Admin
from kvstore.server.admission import Admission
from kvstore.server.atlas import Atlas
from kvstore.server.balancer import Balancer
from kvstore.server.batch_door import BatchDoor
from kvstore.server.checkpoints import Checkpoints
from kvstore.server.clock import NodeClock
from kvstore.server.driver import Driver
from kvstore.server.founding import Founding, cluster_id_of
from kvstore.server.gateway import Gateway
from kvstore.server.host import Host
from kvstore.server.leadership import Retention
from kvstore.server.peers import Listeners, Peers
from kvstore.server.range_service import RangeService
from kvstore.server.replica import Replica, Surroundings
from kvstore.server.router import Router
from kvstore.server.snapshots import SnapshotReceiver, SnapshotSender
from kvstore.server.sweeper import Sweeper
from kvstore.server.timestamps import Timestamps
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks
from kvstore.v1.peer_pb2 import Touch
from kvstore.v1.stored_pb2 import Charter, Member
from txn.clock import SECOND
from txn.coordinator import Coordinator
from txn.memory import NONCE_BYTES, identity

T = TypeVar("T")

_LEAST_MEMORY_SECONDS = 60
_DRAIN_SECONDS = 1.0

log = logging.getLogger(__name__)


class Node:
    """Make it, offer `handlers` to the network, `start` it, and in the end `close` it.

    Any error in the background is fatal, and ends up in `failure`: a node that cannot trust its
    own state must not go on.
    """

    def __init__(self, config: Config, id: int, host: Host) -> None:
        self.id = id
        self._config = config
        self._host = host
        self._directory = DataDirectory(host.disk)
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.tasks = Tasks(self._fail)
        self.admission = Admission()
        self.replicas: dict[int, Replica] = {}
        self.is_serving = False
        self._open_routes: dict[str, Callable[[Stream], Coroutine[Any, Any, None]]] = {}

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
        self._driver.leaving = True
        await self._balancer.hand_over_all()
        self.admission.closed = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while self.admission.weight:
                    await asyncio.sleep(0.01)
        await self._checkpoints.attempt()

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

    async def _start(self) -> None:
        config, directory, spawn = self._config, self._directory, self.tasks.spawn
        me = Member(id=self.id, address=config.node(self.id).address)
        await directory.claim(me, config.name, self._host.random)
        founding = Founding(config, directory, self._host.network)
        self._open_routes[streams.MEET] = founding.serve
        around = self._wire(await founding.charter())

        spawn(self._checkpoints.run())
        for state in await self._receiver.resume():
            self.replicas[state.range.id] = Replica(state, around)
        await self.clock.sit_out_last_lease()
        self._open_routes[streams.TALK] = self.peers.serve
        for link in self.peers.links.values():
            spawn(link.run())
        await self.clock.wait_until_vouched_for()

        for loop in self._driver.run, self._driver.tick, self._sweeper.run, self._balancer.run:
            spawn(loop())
        self._open_routes[streams.SNAPSHOT] = self._receiver.serve
        self._open_routes[streams.BATCH] = self._door.serve
        self.is_serving = True
        log.info("serving at %s with %d replicas", me.address, len(self.replicas))

    def _wire(self, charter: Charter) -> Surroundings:
        config, host, directory = self._config, self._host, self._directory
        replicas, tasks, cluster_id = self.replicas, self.tasks, cluster_id_of(charter)
        addresses = {member.id: member.address for member in charter.members}
        addresses.update((node.id, node.address) for node in config.nodes if node.id in addresses)
        floor = directory.log.clock_ceiling
        clock = self.clock = NodeClock(host, charter.max_clock_offset_ns, floor, len(addresses) - 1)
        peers = self.peers = Peers(self.id, cluster_id, addresses, host, clock)
        atlas = self.atlas = Atlas(charter.ranges)

        checkpoints = self._checkpoints = Checkpoints(directory, replicas)
        sender = SnapshotSender(directory.state, host.network, peers, tasks)
        self._receiver = SnapshotReceiver(cluster_id, directory.state, replicas, checkpoints)
        driver = self._driver = Driver(replicas, directory, clock, peers, checkpoints, sender.send)
        balancer = self._balancer = Balancer(replicas, atlas, peers)
        memory = max(config.history, _LEAST_MEMORY_SECONDS)
        around = Surroundings(
            node=self.id,
            directory=directory,
            clock=clock.hybrid,
            random=host.random,
            retention=Retention(round(config.history * SECOND), round(memory * SECOND)),
            log_retention_bytes=config.log_retention,
            on_work=driver.on_work,
            on_leader_change=balancer.on_leader_change,
        )

        router = Router(atlas, peers, tasks)
        coordinator = Coordinator(
            router, lambda: identity(clock.now(), host.random.randbytes(NONCE_BYTES)), tasks.spawn
        )
        timestamps = Timestamps(clock, peers, atlas, directory.log)
        self.gateway = Gateway(self.id, atlas, router, coordinator, clock, timestamps, host.random)
        self.admin = Admin(replicas, atlas, peers, router, clock, host.random)
        self._door = BatchDoor(self.gateway, self.admission, atlas, peers, clock, tasks)
        self._sweeper = Sweeper(replicas, router, coordinator, tasks)
        service = RangeService(replicas, around, atlas, driver, coordinator)
        router.handlers = {
            **service.handlers(),
            **self.admin.handlers(),
            Touch: timestamps.on_touch,
        }
        peers.listeners = Listeners(
            driver.on_message, router.on_call, atlas.on_lead, driver.on_node_down, driver.wake
        )
        return around
