"""Puts together the parts that run a node's replicas, and connects them to its peers."""

from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.peers import Listeners
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.driver import Driver
from kvstore.server.ranges.lifecycle import ReplicaLifecycle
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.ranges.replica import ReplicaEnvironment
from kvstore.server.ranges.replicas import Replicas
from kvstore.server.ranges.retention import Retention
from kvstore.server.ranges.route_announcer import RouteAnnouncer
from kvstore.server.ranges.snapshots import SnapshotReceiver, SnapshotSender
from kvstore.server.ranges.watches import RangeWatches
from kvstore.server.ranges.writes import RangeWrites
from kvstore.v1.peer_pb2 import DropReplica, LookUpRange, ReadChanges, ReadTraffic
from txn.coordinator import Coordinator
from txn.store.outcomes import NONCE_BYTES, identity


class Store:
    def __init__(self, transport: Transport, replicas: Replicas, metrics: NodeMetrics) -> None:
        peers, router, clock = transport.peers, transport.router, transport.clock
        host, tasks, directory = transport.host, transport.tasks, transport.directory
        self.replicas = replicas
        self.announcer = RouteAnnouncer(replicas, transport.route_table, peers)
        self.checkpoints = checkpoints = Checkpoints(directory, replicas)
        sender = SnapshotSender(replicas, checkpoints, host.network, peers, tasks)
        self.driver = Driver(replicas, directory, clock, peers, checkpoints, sender.send)
        self.env = replicas.env = ReplicaEnvironment(
            node=peers.me,
            config=transport.config,
            directory=directory,
            route_table=transport.route_table,
            clock=clock.hybrid,
            random=host.random,
            retention=Retention(transport.config, transport.nodes),
            metrics=metrics,
            is_up=peers.is_up,
            on_work=self.driver.on_work,
            on_range_info=self.announcer.on_range_info,
        )
        self.closed_time = ClosedTime(replicas, peers)
        self.lifecycle = ReplicaLifecycle(replicas, checkpoints, self.driver)
        self.receiver = SnapshotReceiver(peers.cluster_id, replicas, self.lifecycle, checkpoints)
        self.reads = RangeReads(replicas, self.closed_time)
        self.coordinator = Coordinator(
            router, lambda: identity(clock.now(), host.random.randbytes(NONCE_BYTES)), tasks.spawn
        )
        router.handlers |= {
            **self.reads.handlers(),
            **RangeWrites(replicas, peers, self.coordinator).handlers(),
            ReadChanges: RangeWatches(replicas, self.closed_time).read_changes,
            LookUpRange: self.announcer.look_up,
            DropReplica: self.lifecycle.drop_replica,
            ReadTraffic: metrics.on_read_traffic,
        }
        peers.listeners = Listeners(
            on_raft=self.driver.on_message,
            on_missing=sender.on_missing,
            on_call=router.on_call,
            on_range_info=transport.route_table.learn,
            on_closed_time=self.closed_time.on_closed_time,
            on_up=self._on_node_up,
            on_down=self._on_node_down,
            on_output=self.driver.wake,
        )

    def _on_node_up(self, node: int) -> None:
        self.driver.on_node_up(node)
        self.announcer.on_node_up(node)
        self.env.route_table.mark_changed()

    def _on_node_down(self, node: int) -> None:
        self.driver.on_node_down(node)
        self.env.route_table.mark_changed()  # a node of another cluster may have taken its address
