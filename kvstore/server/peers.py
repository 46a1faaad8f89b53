"""All traffic with other nodes, except snapshots. Envelopes are opened here and handed on."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from kvstore.errors import NodeError
from kvstore.net.streams import Disconnected, Stream
from kvstore.server import wire
from kvstore.server.clock import NodeClock
from kvstore.server.host import Host
from kvstore.server.link import Link
from kvstore.server.nodes import Nodes, ids_of
from kvstore.tasks import Tasks
from kvstore.v1.peer_pb2 import Call, Closing, Envelope, Introduction, Lacking, RangeNews
from kvstore.v1.stored_pb2 import Member
from raft import Message
from txn.clock import SECOND


@dataclass(frozen=True)
class Listeners:
    on_raft: Callable[[int, Message], None]
    on_lacking: Callable[[int, int], None]
    on_call: Callable[[Link, Call], None]
    on_news: Callable[[RangeNews], None]
    on_closing: Callable[[int, Closing], None]
    on_up: Callable[[int], None]
    on_down: Callable[[int], None]
    on_output: Callable[[], None]


class Peers:
    listeners: Listeners

    def __init__(
        self, cluster_id: bytes, nodes: Nodes, host: Host, clock: NodeClock, tasks: Tasks
    ) -> None:
        self.me = nodes.me
        self.cluster_id = cluster_id
        self.nodes = nodes
        self._host = host
        self._clock = clock
        self._tasks = tasks
        self.disk_is_full = False
        """This node's."""
        self.links: dict[int, Link] = {}
        self._running: dict[int, asyncio.Task[None]] = {}

    def follow_roster(self) -> None:
        """Keep a link to each node on it, and to no other."""
        addresses = self.nodes.addresses
        for id, link in list(self.links.items()):
            if link.address != addresses.get(id):
                self._running.pop(id).cancel()
                self.links.pop(id).close()
        for id in addresses:
            if id != self.me and id not in self.links:
                self.links[id] = link = Link(
                    self.cluster_id,
                    id,
                    self.nodes,
                    self._host,
                    self._clock,
                    self._on_link_change,
                    self.listeners.on_output,
                    lambda: self.disk_is_full,
                )
                self._running[id] = self._tasks.spawn(link.run())

    def is_up(self, node: int) -> bool:
        return node == self.me or (node in self.links and self.links[node].is_up)

    def is_full(self, node: int) -> bool:
        if node == self.me:
            return self.disk_is_full
        return node in self.links and self.links[node].peer_is_full

    def seconds_down(self, node: int) -> float:
        if self.is_up(node) or node not in self.links:
            return 0
        return (self._clock.monotonic() - self.links[node].down_since) / SECOND

    def send_raft(self, range_id: int, messages: list[tuple[int, Message]]) -> None:
        for to, message in messages:
            if link := self.links.get(to):
                link.send(Envelope.RAFT_FIELD_NUMBER, wire.encode(range_id, message))

    def say_lacking(self, node: int, range_id: int) -> None:
        self.links[node].send(Envelope.LACKING_FIELD_NUMBER, Lacking(range=range_id))

    def announce(self, news: RangeNews, only_to: int | None = None) -> None:
        for link in self.links.values():
            if link.is_up and only_to in (None, link.peer):
                link.send(Envelope.NEWS_FIELD_NUMBER, news)

    def broadcast(self, closing: Closing) -> None:
        for link in self.links.values():
            if link.is_up:
                link.send(Envelope.CLOSINGS_FIELD_NUMBER, closing)

    def flush(self) -> None:
        for link in self.links.values():
            link.flush()

    async def serve(self, stream: Stream) -> None:
        link, sequence = None, 0
        with suppress(Disconnected, DecodeError):
            while True:
                envelope = Envelope.FromString(await stream.receive())
                if envelope.cluster_id != self.cluster_id:
                    await stream.send(b"")
                    continue
                if envelope.HasField("roster"):
                    self.nodes.adopt(envelope.roster)
                if envelope.sender in self.links:
                    link = self.links[envelope.sender]
                    self._open(link, envelope, is_new=envelope.sequence > sequence)
                    sequence = max(sequence, envelope.sequence)
                elif envelope.sender in ids_of(self.nodes.roster, Member.REMOVED):
                    await stream.send(Introduction(roster=self.nodes.roster).SerializeToString())
        if link is not None:
            link.abandon_calls()  # their answers may have been on this stream

    def _open(self, link: Link, envelope: Envelope, is_new: bool) -> None:
        link.peers_edition, link.peer_is_full = envelope.roster_edition, envelope.disk_is_full
        if envelope.ping:
            link.on_ping(envelope.ping)
        if envelope.pong:
            link.on_pong(envelope.pong, envelope.wall)
        if envelope.roster_edition > self.nodes.roster.edition:
            return
        if not self._clock.adopt(envelope.clock, envelope.wall):
            return
        for item in envelope.raft:
            if message := wire.decode(link.peer, item):
                self.listeners.on_raft(item.range, message)
        for lacking in envelope.lacking:
            self.listeners.on_lacking(lacking.range, link.peer)
        for news in envelope.news:
            self.listeners.on_news(news)
        for closing in envelope.closings:
            self.listeners.on_closing(link.peer, closing)
        for answer in envelope.answers:
            link.on_answer(answer.id, answer)
        # A call is run at most once, or the answer "nothing happened" could not be trusted.
        for call in envelope.calls if is_new else ():
            self.listeners.on_call(link, call)

    def _on_link_change(self, link: Link) -> None:
        if 2 * sum(link.is_stranger for link in self.links.values()) > len(self.nodes.addresses):
            raise NodeError(
                f"{self._host.disk.name} belongs to another cluster than most of the configured "
                "nodes; start this node on its own data directory"
            )
        (self.listeners.on_up if link.is_up else self.listeners.on_down)(link.peer)
