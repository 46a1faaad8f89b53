"""All traffic with other nodes, except snapshots. Envelopes are opened here and handed on."""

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
from kvstore.v1.peer_pb2 import Call, Envelope, Lead
from raft import Message


@dataclass(frozen=True)
class Listeners:
    on_raft: Callable[[int, Message], None]
    on_call: Callable[[Link, Call], None]
    on_lead: Callable[[int, Lead], None]
    on_down: Callable[[int], None]
    on_output: Callable[[], None]


class Peers:
    listeners: Listeners

    def __init__(
        self, me: int, cluster_id: bytes, addresses: dict[int, str], host: Host, clock: NodeClock
    ) -> None:
        self.me = me
        self.cluster_id = cluster_id
        self.addresses = addresses
        self._clock = clock
        self._directory_name = host.disk.name
        self.links: dict[int, Link] = {}
        for id, address in addresses.items():
            if id != me:
                header = Envelope(cluster_id=cluster_id, sender=me)
                self.links[id] = Link(
                    header, id, address, host, clock, self._on_link_change, self._on_output
                )

    def is_up(self, node: int) -> bool:
        return node == self.me or (node in self.links and self.links[node].is_up)

    def send_raft(self, range_id: int, messages: list[tuple[int, Message]]) -> None:
        for to, message in messages:
            self.links[to].send(Envelope.RAFT_FIELD_NUMBER, wire.encode(range_id, message))

    def flush(self) -> None:
        for link in self.links.values():
            link.flush()

    def announce(self, lead: Lead) -> None:
        for link in self.links.values():
            link.send(Envelope.LEADS_FIELD_NUMBER, lead)

    async def serve(self, stream: Stream) -> None:
        link, sequence = None, 0
        with suppress(Disconnected, DecodeError):
            while True:
                envelope = Envelope.FromString(await stream.receive())
                if envelope.cluster_id != self.cluster_id or envelope.sender not in self.links:
                    await stream.send(b"")
                    continue
                link = self.links[envelope.sender]
                self._open(link, envelope, is_new=envelope.sequence > sequence)
                sequence = max(sequence, envelope.sequence)
        if link is not None:
            link.abandon_calls()  # their answers may have been on this stream

    def _open(self, link: Link, envelope: Envelope, is_new: bool) -> None:
        if envelope.ping:
            link.on_ping(envelope.ping)
        if envelope.pong:
            link.on_pong(envelope.pong, envelope.wall)
        if not self._clock.adopt(envelope.clock, envelope.wall):
            return
        for item in envelope.raft:
            if message := wire.decode(link.peer, item):
                self.listeners.on_raft(item.range, message)
        for lead in envelope.leads:
            self.listeners.on_lead(link.peer, lead)
        for answer in envelope.answers:
            link.on_answer(answer.id, answer)
        # A call is run at most once, or the answer "nothing happened" could not be trusted.
        for call in envelope.calls if is_new else ():
            self.listeners.on_call(link, call)

    def _on_output(self) -> None:
        self.listeners.on_output()

    def _on_link_change(self, link: Link) -> None:
        if 2 * sum(link.is_stranger for link in self.links.values()) > len(self.addresses):
            raise NodeError(
                f"{self._directory_name} belongs to another cluster than most of the configured "
                "nodes; start this node on its own data directory"
            )
        if not link.is_up:
            self.listeners.on_down(link.peer)
