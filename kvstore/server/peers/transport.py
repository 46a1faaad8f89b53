"""Puts together the parts by which a node reaches the rest of its cluster."""

from kvstore.config import Config
from kvstore.server.host import Host
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.metadata_store import MetadataStore
from kvstore.server.peers.nodes import Nodes, cluster_id_of
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.peers.router import Router
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks


class Transport:
    def __init__(self, config: Config, directory: DataDirectory, host: Host, tasks: Tasks) -> None:
        """The directory must belong to a cluster already."""
        initial, log = directory.identity.initial_config, directory.log
        self.config = config
        self.directory = directory
        self.host = host
        self.tasks = tasks
        self.nodes = nodes = Nodes(directory.identity.node.id, config, log)
        self.clock = clock = NodeClock(host, initial.max_clock_offset_ns, log.clock_ceiling)
        clock.set_peers(nodes.other_holders)
        self.peers = Peers(cluster_id_of(initial), nodes, directory, host, clock, tasks)
        self.route_table = RouteTable(initial.ranges)
        self.router = Router(self.route_table, self.peers, tasks)
        self.metadata_store = MetadataStore(initial, self.peers, self.router, clock, host.random)

    def follow_metadata(self) -> None:
        self.clock.set_peers(self.nodes.other_holders)
        self.peers.follow_metadata()
        self.route_table.mark_changed()
