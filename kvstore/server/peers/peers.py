"""All traffic with other nodes, except snapshots. Envelopes are opened here and handed on."""

import asyncio
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from kvstore.errors import NodeError
from kvstore.net.streams import Disconnected, Stream
from kvstore.protocol import health
from kvstore.server.host import Host
from kvstore.server.peers import raft_messages
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.link import Link
from kvstore.server.peers.nodes import RELAYING_VERSION, Nodes, ids_of
from kvstore.storage.directory import DataDirectory
from kvstore.tasks import Tasks
from kvstore.v1.admin_pb2 import Condition
from kvstore.v1.peer_pb2 import (
    Call,
    ClosedTimeUpdate,
    Envelope,
    Handshake,
    MissingReplica,
    RangeInfo,
    Relayed,
)
from kvstore.v1.stored_pb2 import Member
from raft import Message
from txn.clock import SECOND

_STRANGER_MEMORY_NS = 10 * SECOND

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Listeners:
    on_raft: Callable[[int, Message], None]
    on_missing: Callable[[int, int], None]
    on_call: Callable[[Link, Call], None]
    on_range_info: Callable[[RangeInfo], None]
    on_closed_time: Callable[[int, ClosedTimeUpdate], None]
    on_up: Callable[[int], None]
    on_down: Callable[[int], None]
    on_output: Callable[[], None]


class Peers:
    listeners: Listeners

    def __init__(
        self,
        cluster_id: bytes,
        nodes: Nodes,
        directory: DataDirectory,
        host: Host,
        clock: NodeClock,
        tasks: Tasks,
    ) -> None:
        self.me = nodes.me
        self.cluster_id = cluster_id
        self.cluster_name = directory.identity.cluster_name
        self.nodes = nodes
        self._host = host
        self._clock = clock
        self._tasks = tasks
        self._directory = directory
        self.disk_is_full = self.disk_is_stalled = False
        """Of this node's own disk."""
        self._stranger_called_at: int | None = None
        self.links: dict[int, Link] = {}
        self._running: dict[int, asyncio.Task[None]] = {}

    def follow_metadata(self) -> None:
        """Keep a link to each node in the metadata, and to no other."""
        addresses = self.nodes.addresses
        for id, link in list(self.links.items()):
            if link.address != addresses.get(id):
                self._running.pop(id).cancel()
                self.links.pop(id).close()
        for id in addresses:
            if id != self.me and id not in self.links:
                self.links[id] = link = Link(id, self, self._host, self._clock)
                self._running[id] = self._tasks.spawn(link.run())

    def is_up(self, node: int) -> bool:
        return node == self.me or (node in self.links and self.links[node].is_up)

    def is_full(self, node: int) -> bool:
        if node == self.me:
            return self.disk_is_full
        return node in self.links and self.links[node].peer_is_full

    def condition_of(self, node: int) -> Condition:
        """For a peer, this is what it has last reported."""
        if node != self.me:
            return self.links[node].peers_condition if node in self.links else Condition()
        return Condition(
            highest_version=self._directory.highest_format,
            format=self._directory.identity.format,
            disk_is_stalled=self.disk_is_stalled,
            time_ahead_ns=self._clock.ahead_ns(),
            clock_jump_ns=self._clock.jump_ns,
            is_called_by_strangers=self._is_called_by_strangers,
        )

    def takes_writes(self, node: int) -> bool:
        """It is up, and its disk is neither full nor stalled."""
        if node == self.me:
            return not (self.disk_is_full or self.disk_is_stalled)
        if (link := self.links.get(node)) is None:
            return False
        return link.is_up and not (link.peer_is_full or link.peers_condition.disk_is_stalled)

    def is_direct(self, node: int) -> bool:
        return node in self.links and self.links[node].is_up and self.links[node].is_direct

    def unheard_by(self, node: int) -> Collection[int]:
        """The nodes from which nothing reaches it directly."""
        if node == self.me:
            return [id for id, link in self.links.items() if not link.is_heard]
        return self.links[node].peers_unheard

    def seconds_down(self, node: int) -> float:
        if self.is_up(node) or node not in self.links:
            return 0
        return (self._clock.monotonic() - self.links[node].down_since) / SECOND

    def send_raft(self, range_id: int, messages: list[tuple[int, Message]]) -> None:
        for to, message in messages:
            if link := self.links.get(to):
                link.send_now(Envelope.RAFT_FIELD_NUMBER, raft_messages.encode(range_id, message))

    def report_missing(self, node: int, range_id: int) -> None:
        self.links[node].send(Envelope.MISSING_FIELD_NUMBER, MissingReplica(range=range_id))

    def announce(self, info: RangeInfo, only_to: int | None = None) -> None:
        for link in self.links.values():
            if link.is_up and only_to in (None, link.peer):
                link.send(Envelope.RANGE_INFOS_FIELD_NUMBER, info)

    def broadcast(self, update: ClosedTimeUpdate) -> None:
        for link in self.links.values():
            if link.is_up:
                link.send(Envelope.CLOSED_TIMES_FIELD_NUMBER, update)

    def flush(self) -> None:
        for link in self.links.values():
            link.flush()

    async def serve(self, stream: Stream) -> None:
        link, sequence = None, 0
        with suppress(Disconnected, DecodeError):
            while True:
                envelope = Envelope.FromString(await stream.receive())
                if envelope.cluster_id != self.cluster_id:
                    self._note_stranger(envelope)
                    await stream.send(b"")
                    continue
                if envelope.HasField("metadata"):
                    self.nodes.adopt(envelope.metadata)
                if envelope.sender in self.links:
                    link = self.links[envelope.sender]
                    self._open(link, envelope, is_new=envelope.sequence > sequence)
                    sequence = max(sequence, envelope.sequence)
                elif envelope.sender in ids_of(self.nodes.metadata, Member.REMOVED):
                    await stream.send(Handshake(metadata=self.nodes.metadata).SerializeToString())
        if link is not None:
            link.on_hang_up()

    def _open(self, link: Link, envelope: Envelope, is_new: bool, is_relayed: bool = False) -> None:
        link.on_header(envelope, is_relayed=is_relayed)
        if envelope.metadata_edition > self.nodes.metadata.edition:
            return
        if not self._clock.adopt(envelope.clock, envelope.wall):
            return
        for item in envelope.raft:
            if message := raft_messages.decode(link.peer, item):
                self.listeners.on_raft(item.range, message)
        for missing in envelope.missing:
            self.listeners.on_missing(missing.range, link.peer)
        for info in envelope.range_infos:
            self.listeners.on_range_info(info)
        for update in envelope.closed_times:
            self.listeners.on_closed_time(link.peer, update)
        for answer in envelope.answers:
            link.on_answer(answer.id, answer)
        # A call is run at most once, or the answer "nothing happened" could not be trusted.
        if is_new:
            for call in envelope.calls:
                self.listeners.on_call(link, call)
            for relayed in envelope.relayed:
                self._on_relayed(relayed)

    def _on_relayed(self, relayed: Relayed) -> None:
        if relayed.to == self.me:
            envelope = Envelope.FromString(relayed.envelope)
            if envelope.HasField("metadata"):
                self.nodes.adopt(envelope.metadata)
            if link := self.links.get(envelope.sender):
                self._open(link, envelope, is_new=True, is_relayed=True)
        elif link := self.links.get(relayed.to):
            link.pass_on(relayed)
            link.flush()  # this node promises nothing in it, so it need not wait for a sync

    @property
    def _is_called_by_strangers(self) -> bool:
        called_at = self._stranger_called_at
        return called_at is not None and self._clock.monotonic() - called_at < _STRANGER_MEMORY_NS

    def _note_stranger(self, envelope: Envelope) -> None:
        """Only log it. Anybody can call, and a call must not stop a healthy cluster."""
        if not self._is_called_by_strangers:
            log.error(
                "%s (the caller is node %d of cluster %s, and this is cluster %s)",
                health.called_by_strangers(self.me),
                envelope.sender,
                envelope.cluster_id[:16].hex(),
                self.cluster_id.hex(),
            )
        self._stranger_called_at = self._clock.monotonic()

    # A link calls these four.

    def header(self, *, with_condition: bool) -> Envelope:
        return Envelope(
            cluster_id=self.cluster_id,
            sender=self.me,
            clock=self._clock.now(),
            wall=self._clock.wall(),
            clock_jump=self._clock.jump_ns,
            disk_is_full=self.disk_is_full,
            metadata_edition=self.nodes.metadata.edition,
            unheard=self.unheard_by(self.me),
            condition=self.condition_of(self.me) if with_condition else None,
        )

    def relays_for(self, link: Link) -> list[Link]:
        if self.nodes.version < RELAYING_VERSION:
            return []
        return [
            other
            for other in self.links.values()
            if self.is_direct(other.peer)
            and link.peer not in other.peers_unheard
            and other.peer not in link.peers_unheard
        ]

    def on_output(self) -> None:
        self.listeners.on_output()

    def on_link_change(self, link: Link) -> None:
        if 2 * sum(link.is_stranger for link in self.links.values()) > len(self.nodes.addresses):
            raise NodeError(
                f"{self._host.disk.name} belongs to another cluster than most of the configured "
                "nodes; start this node on its own data directory"
            )
        (self.listeners.on_up if link.is_up else self.listeners.on_down)(link.peer)
