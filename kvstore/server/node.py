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
from kvstore.server.cluster.bootstrap import Founding, cluster_id_of
from kvstore.server.cluster.membership import Staffing
from kvstore.server.cluster.restore import Restoring
from kvstore.server.cluster.users import Users
from kvstore.server.host import Host
from kvstore.server.metrics import Vitals
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.metadata_store import Registry
from kvstore.server.peers.nodes import Nodes
from kvstore.server.peers.peers import Listeners, Peers
from kvstore.server.peers.route_table import Atlas
from kvstore.server.peers.router import Router
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.driver import Driver
from kvstore.server.ranges.lifecycle import Custody
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.ranges.replica import Surroundings
from kvstore.server.ranges.replicas import Replicas
from kvstore.server.ranges.retention import Retention
from kvstore.server.ranges.snapshots import SnapshotReceiver, SnapshotSender
from kvstore.server.ranges.writes import RangeService
from kvstore.server.requests.admission import Admission
from kvstore.server.requests.batch_service import BatchDoor
from kvstore.server.requests.gateway import Gateway
from kvstore.server.requests.timestamps import Timestamps
from kvstore.server.requests.turns import TurnService
from kvstore.server.requests.watches import Feeds
from kvstore.server.requests.writes import Intake
from kvstore.server.upkeep.garbage import Collector
from kvstore.server.upkeep.merger import Merger
from kvstore.server.upkeep.mover import Mover
from kvstore.server.upkeep.placer import Placer
from kvstore.server.upkeep.recovery import Sweeper
from kvstore.server.upkeep.route_announcer import Herald
from kvstore.server.upkeep.splitter import Splitter
from kvstore.server.upkeep.upgrader import Upgrader
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks
from kvstore.v1.kv_pb2 import TurnRequest
from kvstore.v1.peer_pb2 import ReadTraffic, Touch, Vacate
from kvstore.v1.stored_pb2 import Charter, Member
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
        self.vitals = Vitals()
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
        founding = Founding(config, directory, self._host.network, self._join)
        self._open_routes[streams.MEET] = founding.serve
        charter = await founding.charter()
        self._wire_replicas(charter)
        upkeep = self._wire_services(charter)
        if self.peers.nodes.is_removed:
            await self._bow_out()

        spawn(self._checkpoints.run())
        await self._custody.open_all()
        self._receiver.discard_staged()
        await self.clock.sit_out_last_lease()
        self._open_routes[streams.TALK] = self.peers.serve
        self.peers.follow_roster()
        await self.clock.wait_until_vouched_for(or_go_alone=self._is_sole_root_voter)

        for loop in self._driver.run, self._driver.tick, self._custody.run, *upkeep:
            spawn(loop())
        spawn(self.staffing.report_own_place(config.node(self.id)))
        founding.admit = self.staffing.admit
        self._open_routes[streams.SNAPSHOT] = self._receiver.serve
        self._open_routes[streams.BATCH] = self.door.serve
        self.is_serving = self.has_served = True
        log.info("serving at %s with %d replicas", me.address, len(self.replicas))

    @property
    def _is_sole_root_voter(self) -> bool:
        """Then the others may have left for good, under a roster that is still only in its log."""
        root = self.replicas.get(ROOT_RANGE)
        return root is not None and root.raft.log.members.voters == {self.id}

    def _wire_replicas(self, charter: Charter) -> None:
        """What keeps this node's replicas in step with the others."""
        config, host, directory = self._config, self._host, self._directory
        replicas, tasks, cluster_id = self.replicas, self.tasks, cluster_id_of(charter)
        nodes = Nodes(self.id, config, directory.log)
        clock = self.clock = NodeClock(
            host, charter.max_clock_offset_ns, directory.log.clock_ceiling
        )
        clock.set_peers(nodes.other_holders)
        peers = self.peers = Peers(cluster_id, nodes, directory, host, clock, tasks)
        atlas = self.atlas = Atlas(charter.ranges)
        router = self.router = Router(atlas, peers, tasks)
        herald = self._herald = Herald(replicas, atlas, peers)
        checkpoints = self._checkpoints = Checkpoints(directory, replicas)
        sender = SnapshotSender(replicas, checkpoints, host.network, peers, tasks)
        driver = self._driver = Driver(replicas, directory, clock, peers, checkpoints, sender.send)
        replicas.around = Surroundings(
            node=self.id,
            config=config,
            directory=directory,
            atlas=atlas,
            clock=clock.hybrid,
            random=host.random,
            retention=Retention(config, nodes),
            vitals=self.vitals,
            is_up=peers.is_up,
            on_work=driver.on_work,
            on_news=herald.on_news,
        )
        self._closed_time = ClosedTime(replicas, peers)
        self._custody = Custody(replicas, checkpoints, driver)
        self._receiver = SnapshotReceiver(cluster_id, replicas, self._custody, checkpoints)

        def on_roster() -> None:
            clock.set_peers(nodes.other_holders)
            peers.follow_roster()
            atlas.touch()
            driver.wake()
            if nodes.is_removed:
                tasks.spawn(self._bow_out())

        def on_up(node: int) -> None:
            driver.on_node_up(node)
            herald.on_node_up(node)
            atlas.touch()

        def on_down(node: int) -> None:
            driver.on_node_down(node)
            atlas.touch()  # a stranger may have taken its address

        nodes.on_change = on_roster
        peers.listeners = Listeners(
            on_raft=driver.on_message,
            on_lacking=sender.on_lacking,
            on_call=router.on_call,
            on_news=atlas.learn,
            on_closing=self._closed_time.on_closing,
            on_up=on_up,
            on_down=on_down,
            on_output=driver.wake,
        )

    def _wire_services(self, charter: Charter) -> list[Callable[[], Coroutine[Any, Any, None]]]:
        """What serves clients and operators. Returns the loops of the upkeep."""
        replicas, peers, atlas, clock = self.replicas, self.peers, self.atlas, self.clock
        router, tasks, random = self.router, self.tasks, self._host.random
        coordinator = Coordinator(
            router, lambda: identity(clock.now(), random.randbytes(NONCE_BYTES)), tasks.spawn
        )
        timestamps = Timestamps(clock, peers, self._directory.log)
        intake, reads = Intake(self._config, clock, random), RangeReads(replicas, self._closed_time)
        feeds = Feeds(router, clock, replicas.around.retention, peers.nodes, tasks)
        turns = TurnService(router)
        self.gateway = Gateway(
            peers.nodes,
            atlas,
            router,
            coordinator,
            clock,
            timestamps,
            intake,
            reads,
            feeds,
            turns,
            self.vitals,
        )
        self.door = BatchDoor(self.gateway, self.admission, atlas, peers, clock, tasks)
        service = RangeService(replicas, peers, coordinator)

        registry = Registry(charter, peers, router, clock, random)
        placer = Placer(replicas, peers, router, registry)
        splitter = Splitter(replicas, peers.nodes, registry)
        merger = Merger(replicas, router, self._checkpoints, tasks)
        collector = Collector(replicas, self._custody, self._checkpoints)
        self._mover = Mover(replicas, peers, router)
        self.admin = Admin(replicas, peers, router, clock, random)
        self.staffing = Staffing(registry, placer, atlas, peers, self._host.network)
        self.users = Users(peers.nodes, registry)
        self.restoring = Restoring(registry, self.gateway, timestamps, clock)

        router.handlers = {
            Touch: timestamps.on_touch,
            Vacate: self._custody.vacate,
            TurnRequest: turns.serve,
            ReadTraffic: self.vitals.on_read_traffic,
        }
        for part in service, reads, self.admin, self._herald, splitter, merger, self._mover:
            router.handlers.update(part.handlers())
        return [
            *(Sweeper(replicas, router, coordinator, tasks).run, self._herald.run),
            *(collector.collect_history, collector.collect_memory, collector.expire_keys),
            *(splitter.run, merger.run, placer.run, self._closed_time.run),
            *(
                self._mover.run,
                Upgrader(self._directory, peers, registry).run,
                clock.warn_while_ahead,
            ),
        ]
