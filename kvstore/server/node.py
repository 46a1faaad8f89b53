"""Wires a node together, starts it and stops it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from kvstore.config import Config
from kvstore.errors import NodeRemoved
from kvstore.net import streams
from kvstore.net.streams import Handlers, Stream
from kvstore.protocol.keyspace import ROOT_RANGE
from kvstore.server.cluster.admin import Admin
from kvstore.server.cluster.bootstrap import Bootstrap, cluster_id_of
from kvstore.server.cluster.membership import Membership
from kvstore.server.cluster.restore import Restoring
from kvstore.server.cluster.users import Users
from kvstore.server.host import Host
from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.metadata_store import MetadataStore
from kvstore.server.peers.nodes import Nodes
from kvstore.server.peers.peers import Listeners, Peers
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.peers.router import Router
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.driver import Driver
from kvstore.server.ranges.lifecycle import ReplicaLifecycle
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.ranges.replica import ReplicaEnvironment
from kvstore.server.ranges.replicas import Replicas
from kvstore.server.ranges.retention import Retention
from kvstore.server.ranges.snapshots import SnapshotReceiver, SnapshotSender
from kvstore.server.ranges.writes import RangeWrites
from kvstore.server.requests.admission import Admission
from kvstore.server.requests.batch_service import BatchService
from kvstore.server.requests.gateway import Gateway
from kvstore.server.requests.timestamps import Timestamps
from kvstore.server.requests.turns import TurnService
from kvstore.server.requests.watches import Watches
from kvstore.server.requests.writes import Intake
from kvstore.server.upkeep.garbage import GarbageCollector
from kvstore.server.upkeep.merger import Merger
from kvstore.server.upkeep.mover import Mover
from kvstore.server.upkeep.placer import Placer
from kvstore.server.upkeep.recovery import RecoverySweeper
from kvstore.server.upkeep.route_announcer import RouteAnnouncer
from kvstore.server.upkeep.splitter import Splitter
from kvstore.server.upkeep.upgrader import Upgrader
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks
from kvstore.v1.kv_pb2 import TurnRequest
from kvstore.v1.peer_pb2 import DropReplica, ReadClock, ReadTraffic
from kvstore.v1.stored_pb2 import InitialConfig, Member
from txn.coordinator import Coordinator
from txn.store.outcomes import NONCE_BYTES, identity

T = TypeVar("T")

_DRAIN_SECONDS = 1.0
_LAST_ANSWERS_SECONDS = 0.2

log = logging.getLogger(__name__)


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
        self._driver.leaving = True
        await self._mover.hand_over_all()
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

    async def _bow_out(self) -> None:
        self.admission.closed = True
        await asyncio.sleep(_LAST_ANSWERS_SECONDS)
        raise NodeRemoved(
            f"node {self.id} has been removed from its cluster; delete its data directory, and "
            "take it out of the configuration"
        )

    async def _start(self) -> None:
        config, directory, spawn = self._config, self._directory, self.tasks.spawn
        me = Member(id=self.id, address=config.node(self.id).address)
        await directory.claim(me, config.name, self._host.random)
        bootstrap = Bootstrap(config, directory, self._host.network, self._join)
        self._open_routes[streams.MEET] = bootstrap.serve
        initial_config = await bootstrap.initial_config()
        self._wire_replicas(initial_config)
        upkeep = self._wire_services(initial_config)
        if self.peers.nodes.is_removed:
            await self._bow_out()

        spawn(self._checkpoints.run())
        await self._lifecycle.open_all()
        self._receiver.discard_staged()
        await self.clock.sit_out_last_lease()
        self._open_routes[streams.TALK] = self.peers.serve
        self.peers.follow_metadata()
        await self.clock.wait_until_vouched_for(or_go_alone=self._is_sole_root_voter)

        for loop in self._driver.run, self._driver.tick, self._lifecycle.run, *upkeep:
            spawn(loop())
        spawn(self.membership.report_own_place(config.node(self.id)))
        bootstrap.admit = self.membership.admit
        self._open_routes[streams.SNAPSHOT] = self._receiver.serve
        self._open_routes[streams.BATCH] = self.batch_service.serve
        self.is_serving = self.has_served = True
        log.info("serving at %s with %d replicas", me.address, len(self.replicas))

    @property
    def _is_sole_root_voter(self) -> bool:
        """Then the others may have left for good, under metadata that is still only in its log."""
        root = self.replicas.get(ROOT_RANGE)
        return root is not None and root.raft.log.members.voters == {self.id}

    def _wire_replicas(self, initial_config: InitialConfig) -> None:
        """What keeps this node's replicas in step with the others."""
        config, host, directory = self._config, self._host, self._directory
        replicas, tasks, cluster_id = self.replicas, self.tasks, cluster_id_of(initial_config)
        nodes = Nodes(self.id, config, directory.log)
        clock = self.clock = NodeClock(
            host, initial_config.max_clock_offset_ns, directory.log.clock_ceiling
        )
        clock.set_peers(nodes.other_holders)
        peers = self.peers = Peers(cluster_id, nodes, directory, host, clock, tasks)
        route_table = self.route_table = RouteTable(initial_config.ranges)
        router = self.router = Router(route_table, peers, tasks)
        announcer = self._announcer = RouteAnnouncer(replicas, route_table, peers)
        checkpoints = self._checkpoints = Checkpoints(directory, replicas)
        sender = SnapshotSender(replicas, checkpoints, host.network, peers, tasks)
        driver = self._driver = Driver(replicas, directory, clock, peers, checkpoints, sender.send)
        replicas.env = ReplicaEnvironment(
            node=self.id,
            config=config,
            directory=directory,
            route_table=route_table,
            clock=clock.hybrid,
            random=host.random,
            retention=Retention(config, nodes),
            metrics=self.metrics,
            is_up=peers.is_up,
            on_work=driver.on_work,
            on_range_info=announcer.on_range_info,
        )
        self._closed_time = ClosedTime(replicas, peers)
        self._lifecycle = ReplicaLifecycle(replicas, checkpoints, driver)
        self._receiver = SnapshotReceiver(cluster_id, replicas, self._lifecycle, checkpoints)

        def on_metadata() -> None:
            clock.set_peers(nodes.other_holders)
            peers.follow_metadata()
            route_table.read_clock()
            driver.wake()
            if nodes.is_removed:
                tasks.spawn(self._bow_out())

        def on_up(node: int) -> None:
            driver.on_node_up(node)
            announcer.on_node_up(node)
            route_table.read_clock()

        def on_down(node: int) -> None:
            driver.on_node_down(node)
            route_table.read_clock()  # a stranger may have taken its address

        nodes.on_change = on_metadata
        peers.listeners = Listeners(
            on_raft=driver.on_message,
            on_missing=sender.on_missing,
            on_call=router.on_call,
            on_range_info=route_table.learn,
            on_closed_time=self._closed_time.on_closed_time,
            on_up=on_up,
            on_down=on_down,
            on_output=driver.wake,
        )

    def _wire_services(
        self, initial_config: InitialConfig
    ) -> list[Callable[[], Coroutine[Any, Any, None]]]:
        """What serves clients and operators. Returns the loops of the upkeep."""
        replicas, peers, route_table, clock = (
            self.replicas,
            self.peers,
            self.route_table,
            self.clock,
        )
        router, tasks, random = self.router, self.tasks, self._host.random
        coordinator = Coordinator(
            router, lambda: identity(clock.now(), random.randbytes(NONCE_BYTES)), tasks.spawn
        )
        timestamps = Timestamps(clock, peers, self._directory.log)
        intake, reads = Intake(self._config, clock, random), RangeReads(replicas, self._closed_time)
        watches = Watches(router, clock, replicas.env.retention, peers.nodes, tasks)
        turns = TurnService(router)
        self.gateway = Gateway(
            peers.nodes,
            route_table,
            router,
            coordinator,
            clock,
            timestamps,
            intake,
            reads,
            watches,
            turns,
            self.metrics,
        )
        self.batch_service = BatchService(
            self.gateway, self.admission, route_table, peers, clock, tasks
        )
        service = RangeWrites(replicas, peers, coordinator)

        metadata_store = MetadataStore(initial_config, peers, router, clock, random)
        placer = Placer(replicas, peers, router, metadata_store)
        splitter = Splitter(replicas, peers.nodes, metadata_store)
        merger = Merger(replicas, router, self._checkpoints, tasks)
        collector = GarbageCollector(replicas, self._lifecycle, self._checkpoints)
        self._mover = Mover(replicas, peers, router)
        self.admin = Admin(replicas, peers, router, clock, random)
        self.membership = Membership(metadata_store, placer, route_table, peers, self._host.network)
        self.users = Users(peers.nodes, metadata_store)
        self.restoring = Restoring(metadata_store, self.gateway, timestamps, clock)

        router.handlers = {
            ReadClock: timestamps.on_read_clock,
            DropReplica: self._lifecycle.drop_replica,
            TurnRequest: turns.serve,
            ReadTraffic: self.metrics.on_read_traffic,
        }
        for part in service, reads, self.admin, self._announcer, splitter, merger, self._mover:
            router.handlers.update(part.handlers())
        return [
            *(RecoverySweeper(replicas, router, coordinator, tasks).run, self._announcer.run),
            *(collector.collect_history, collector.collect_outcomes, collector.expire_keys),
            *(splitter.run, merger.run, placer.run, self._closed_time.run),
            *(
                self._mover.run,
                Upgrader(self._directory, peers, metadata_store).run,
                clock.warn_while_ahead,
            ),
        ]
