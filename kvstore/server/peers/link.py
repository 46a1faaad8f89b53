"""The way to one peer: a long-lived stream of envelopes, dialled again whenever it breaks.

An envelope takes whatever has gathered when the driver flushes the link. Anything may be lost.
The link counts as up while the peer answers its pings and their clocks agree.

Every envelope lists the nodes that its sender does not hear directly. When either end of a link
does not hear the other, both send their envelopes by way of a third node that hears and is heard
by both. Empty envelopes still go on the direct stream, and show when that works again.
"""

import asyncio
import logging
from collections.abc import Collection
from contextlib import closing
from itertools import count
from typing import Protocol

from google.protobuf.message import DecodeError, Message

from kvstore.net.send_queue import SendQueue, encode_field
from kvstore.net.streams import TALK, Dialled, Disconnected, Stream
from kvstore.protocol import protos
from kvstore.server.host import Host
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.nodes import Nodes
from kvstore.tasks import until_first_ends
from kvstore.v1.admin_pb2 import Condition
from kvstore.v1.peer_pb2 import Answer, Call, Envelope, Handshake, Relayed
from txn.clock import SECOND

_PING_SECONDS = 0.25
_REDIAL_SECONDS = 0.1
_UNHEARD_AFTER_NS = 3 * SECOND // 4
_DOWN_AFTER_NS = 3 * SECOND // 2
_REDIAL_AFTER_NS = 4 * SECOND
_MAX_QUEUED_BYTES = 64 << 20
_ANSWER_GRACE_NS = 2 * SECOND
_GRACE_NS_PER_BYTE = 250

log = logging.getLogger(__name__)


class Owner(Protocol):
    """What a link needs from the node at its near end."""

    nodes: Nodes

    def header(self, *, with_condition: bool) -> Envelope:
        """What every envelope says about its sender."""

    def relays_for(self, link: "Link") -> list["Link"]:
        """The links to the nodes that can pass envelopes on to that link's peer."""

    def on_link_change(self, link: "Link") -> None: ...

    def on_output(self) -> None: ...


class Link:
    def __init__(self, peer: int, owner: Owner, host: Host, clock: NodeClock) -> None:
        self.peer, self.address = peer, owner.nodes.addresses[peer]
        self.is_up = False
        self.is_stranger = False
        """A node of another cluster answers at the address."""
        self.is_heard = False
        """Envelopes come straight from the peer."""
        self.down_since = clock.monotonic()

        # What the peer has last said of itself.
        self.peer_is_full = False
        self.peers_edition = 0
        self.peers_unheard: Collection[int] = ()
        self.peers_condition = Condition()

        self._owner = owner
        self._nodes = owner.nodes
        self._network = host.network
        self._clock = clock
        self._send_queue = SendQueue(owner.on_output)
        self._relay: Link | None = None
        self._is_relayed = False
        """Envelopes have come from the peer by way of a third node, since it was last direct."""
        self._relay_attempts = count()
        self._ping_due = False
        self._pong = self._pinged_at = self._heard_at = self._answered_at = 0
        self._reported_at = 0
        """When the last envelope came from the peer, either way."""
        self._direct_at = 0
        """When the stream was dialled, or last known to work."""
        self._pings_count_from = clock.monotonic()
        # Random, so that an answer meant for this node's last run matches no call.
        self._call_ids = count(host.random.getrandbits(62))
        self._calls: dict[int, tuple[asyncio.Future[Answer | None], int]] = {}

    @property
    def is_direct(self) -> bool:
        return self.is_heard and self._nodes.me not in self.peers_unheard

    def send(self, field_number: int, message: Message) -> int:
        """Queue `message` for that field of the next envelope. Returns its size."""
        data = message.SerializeToString()
        if self._relay is not None:
            self._send_by(self._relay, encode_field(field_number, data))
        elif self._send_queue.size < _MAX_QUEUED_BYTES:
            self._send_queue.add(field_number, data)
        return len(data)

    def send_now(self, field_number: int, message: Message) -> None:
        """Like `send`, but the envelope does not wait for a flush."""
        (self._relay or self)._send_queue.request_send()
        self.send(field_number, message)

    def flush(self) -> None:
        if self._send_queue.size:
            self._send_queue.request_send()

    def call(self, call: Call) -> asyncio.Future[Answer | None]:
        """None if no answer comes. The call may then have had its effect, or have it later."""
        call.id = next(self._call_ids)
        size = self.send(Envelope.CALLS_FIELD_NUMBER, call)
        allowed = call.patience_ms * 10**6 + _ANSWER_GRACE_NS + size * _GRACE_NS_PER_BYTE
        future: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()
        self._calls[call.id] = future, self._clock.monotonic() + allowed
        return future

    def on_answer(self, id: int, answer: Answer | None) -> None:
        if (pending := self._calls.pop(id, None)) and not pending[0].done():
            pending[0].set_result(answer)

    def on_header(self, envelope: Envelope, *, is_relayed: bool) -> None:
        self.peers_edition, self.peer_is_full = envelope.metadata_edition, envelope.disk_is_full
        self.peers_unheard, self._reported_at = envelope.unheard[:], self._clock.monotonic()
        if is_relayed:
            self._is_relayed = True
        else:
            self.is_heard, self._heard_at = True, self._reported_at
        self._choose_route()
        if envelope.ping or envelope.pong:
            self.peers_condition = protos.copy(envelope.condition)
        if envelope.ping:
            self._on_ping(envelope.ping)
        if envelope.pong:
            self._on_pong(envelope)

    def on_hang_up(self) -> None:
        """The stream from the peer has ended. Answers are lost with it, unless they are relayed."""
        self.is_heard = False
        if not self._is_relayed:
            self.abandon_calls()

    def abandon_calls(self) -> None:
        for id in list(self._calls):
            self.on_answer(id, None)

    def close(self) -> None:
        """Give the link up for good, after `run` has been cancelled."""
        self._set_up(False)
        self.abandon_calls()

    async def run(self) -> None:
        await until_first_ends(self._keep_dialling(), self._watch())

    async def _keep_dialling(self) -> None:
        trouble = ""
        while True:
            try:
                with closing(self._network.open(self.address, TALK)) as stream:
                    await self._talk(stream)
            except (Disconnected, DecodeError) as error:
                self._set_stranger(False)  # another cluster's node would have sent a refusal
                if str(error) not in ("", trouble):
                    log.warning("cannot talk to node %d: %s", self.peer, trouble := str(error))
            if not self._is_relayed:
                self.peers_edition = 0
                self._set_up(False)
            if self._relay is None:
                self._pings_count_from = self._clock.monotonic()
            self._send_queue.clear()
            await asyncio.sleep(_REDIAL_SECONDS)

    async def _talk(self, stream: Dialled) -> None:
        began = self._clock.monotonic()
        await stream.wait_connected()
        self._direct_at, self._ping_due = self._clock.monotonic(), True
        self._send_queue.request_send()
        # Answers come on the peer's own stream. If dialling is slow, two ends that gave up sooner
        # could keep redialling for ever, and never have both streams open at once.
        silence = self._await_silence(_REDIAL_AFTER_NS + 2 * (self._direct_at - began))
        await until_first_ends(self._read(stream), self._write(stream), silence)

    async def _write(self, stream: Stream) -> None:
        for sequence in count(1):
            content = await self._send_queue.take()
            ping = 0
            # A ping must take the way of the messages, or its answer would say nothing about that.
            if self._ping_due and not self._is_relayed:
                ping = self._pinged_at = self._clock.monotonic()
                self._ping_due = False
            header, self._pong = self._header(ping, self._pong, sequence), 0
            await stream.send(header + content)

    def _send_by(self, relay: "Link", content: bytes = b"", ping: int = 0, pong: int = 0) -> None:
        relay.pass_on(Relayed(to=self.peer, envelope=self._header(ping, pong) + content))
        if ping or pong:
            relay.flush()

    def pass_on(self, relayed: Relayed) -> None:
        """Relay an envelope, but only on the direct stream, so that none goes in circles."""
        if self._relay is None:
            self.send(Envelope.RELAYED_FIELD_NUMBER, relayed)

    def _header(self, ping: int, pong: int, sequence: int = 0) -> bytes:
        header = self._owner.header(with_condition=bool(ping or pong))
        header.ping, header.pong, header.sequence = ping, pong, sequence
        if self.peers_edition < header.metadata_edition:
            header.metadata.CopyFrom(self._nodes.metadata)
        return header.SerializeToString()

    async def _read(self, stream: Stream) -> None:
        refusal = Handshake.FromString(await stream.receive())
        if refusal.HasField("metadata"):
            self._nodes.adopt(refusal.metadata)
        elif not self.is_stranger:
            log.warning("a node of another cluster answers at %s", self.address)
            self._set_stranger(True)

    async def _await_silence(self, allowed_ns: int) -> None:
        while self._clock.monotonic() - self._direct_at < allowed_ns:
            await asyncio.sleep(_PING_SECONDS)
        raise Disconnected

    async def _watch(self) -> None:
        while True:
            now = self._clock.monotonic()
            self.is_heard &= now - self._heard_at <= _UNHEARD_AFTER_NS
            if now - self._answered_at > _DOWN_AFTER_NS:
                self._set_up(False)
            if now - self._reported_at > _DOWN_AFTER_NS:
                self.peers_unheard = ()  # an old list could rule out the only relay for ever
            for id in [id for id, (_, due) in self._calls.items() if due < now]:
                self.on_answer(id, None)
            self._choose_route(is_trying_another=not self.is_up)
            if self._relay is not None:
                self._send_by(self._relay, ping=now)
            self._ping_due = True
            self._send_queue.request_send()
            await asyncio.sleep(_PING_SECONDS)

    def _choose_route(self, *, is_trying_another: bool = False) -> None:
        relays = [] if self.is_direct else self._owner.relays_for(self)
        if not relays:
            relay, self._is_relayed = None, False
        elif self._relay in relays and not is_trying_another:
            return
        else:
            relay = relays[next(self._relay_attempts) % len(relays)]
        if relay is not self._relay:
            self._relay = relay
            if not self.is_direct:
                self.abandon_calls()  # they or their answers have gone the way that is broken
            if self.is_up and relay is not None:
                log.info("node %d is silent; trying by way of node %d", self.peer, relay.peer)

    def _on_ping(self, ping: int) -> None:
        if self._relay is not None:
            self._send_by(self._relay, pong=ping)
        self._pong = ping
        self._ping_due |= not self.is_up and self._clock.monotonic() - self._pinged_at > 10**7
        self._send_queue.request_send()

    def _on_pong(self, envelope: Envelope) -> None:
        asked_at, now = envelope.pong, self._clock.monotonic()
        if self._pings_count_from <= asked_at <= now:
            self._answered_at = now
            self._set_up(
                self._clock.measure(self.peer, envelope.wall, asked_at, envelope.clock_jump)
            )
            if self.is_direct:
                self._direct_at = now
                self._set_stranger(False)

    def _set_stranger(self, is_stranger: bool) -> None:
        if is_stranger != self.is_stranger:
            self.is_stranger = is_stranger
            self._owner.on_link_change(self)

    def _set_up(self, is_up: bool) -> None:
        if is_up != self.is_up:
            self.is_up = is_up
            log.info("node %d is %s", self.peer, "up" if is_up else "unreachable")
            if not is_up:
                self.down_since = self._clock.monotonic()
                self.abandon_calls()
            self._owner.on_link_change(self)
