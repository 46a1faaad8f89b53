"""The way to one peer: a long-lived stream of envelopes, dialled again whenever it breaks.

An envelope takes whatever has gathered when the driver flushes the link. Anything may be lost.
The link counts as up while the peer answers its pings and their clocks agree.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing
from itertools import count

from google.protobuf.message import DecodeError, Message

from kvstore.net.outbox import Outbox
from kvstore.net.streams import TALK, Disconnected, Stream
from kvstore.server.clock import NodeClock
from kvstore.server.host import Host
from kvstore.server.nodes import Nodes
from kvstore.tasks import until_first_ends
from kvstore.v1.peer_pb2 import Answer, Call, Envelope, Introduction
from txn.clock import SECOND

_PING_SECONDS = 0.25
_REDIAL_SECONDS = 0.1
_DOWN_AFTER_NS = 3 * SECOND // 2
_REDIAL_AFTER_NS = 4 * SECOND
_MAX_QUEUED_BYTES = 64 << 20
_ANSWER_GRACE_NS = 2 * SECOND
_GRACE_NS_PER_BYTE = 250

log = logging.getLogger(__name__)


class Link:
    def __init__(
        self,
        cluster_id: bytes,
        peer: int,
        nodes: Nodes,
        host: Host,
        clock: NodeClock,
        on_change: Callable[["Link"], None],
        on_output: Callable[[], None],
        disk_is_full: Callable[[], bool],
    ) -> None:
        self.peer, self.address = peer, nodes.addresses[peer]
        self.is_up = False
        self.is_stranger = False
        """A node of another cluster answers at the address."""
        self.down_since = clock.monotonic()
        self.peer_is_full = False
        self.peers_edition = 0
        """Of its roster, as last heard."""
        self._cluster_id = cluster_id
        self._nodes = nodes
        self._network = host.network
        self._clock = clock
        self._on_change = on_change
        self._disk_is_full = disk_is_full
        self._outbox = Outbox(on_output)
        self._ping_due = False
        self._pong = self._pinged_at = self._dialled_at = self._heard_at = 0
        # Random, so that an answer meant for this node's last run matches no call.
        self._call_ids = count(host.random.getrandbits(62))
        self._calls: dict[int, tuple[asyncio.Future[Answer | None], int]] = {}

    def send(self, field_number: int, message: Message) -> int:
        """Queue `message` for that field of the next envelope. Returns its size."""
        data = message.SerializeToString()
        if self._outbox.size < _MAX_QUEUED_BYTES:
            self._outbox.add(field_number, data)
        return len(data)

    def flush(self) -> None:
        if self._outbox.size:
            self._outbox.poke()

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

    def on_ping(self, ping: int) -> None:
        self._pong = ping
        self._ping_due |= not self.is_up and self._clock.monotonic() - self._pinged_at > 10**7
        self._outbox.poke()

    def on_pong(self, asked_at: int, peers_wall: int) -> None:
        if self._dialled_at <= asked_at <= self._clock.monotonic():
            self._heard_at = self._clock.monotonic()
            self.is_stranger = False
            self._set_up(self._clock.measure(self.peer, peers_wall, asked_at))

    def abandon_calls(self) -> None:
        for id in list(self._calls):
            self.on_answer(id, None)

    def close(self) -> None:
        """For good, once `run` has been cancelled."""
        self._set_up(False)
        self.abandon_calls()

    async def run(self) -> None:
        trouble = ""
        while True:
            self._dialled_at = self._heard_at = self._clock.monotonic()
            self.peers_edition = 0
            try:
                with closing(self._network.open(self.address, TALK)) as stream:
                    await until_first_ends(self._read(stream), self._write(stream), self._watch())
            except (Disconnected, DecodeError) as error:
                if str(error) not in ("", trouble):
                    log.warning("cannot talk to node %d: %s", self.peer, trouble := str(error))
            self._set_up(False)
            self._outbox.clear()
            await asyncio.sleep(_REDIAL_SECONDS)

    async def _write(self, stream: Stream) -> None:
        header = Envelope(cluster_id=self._cluster_id, sender=self._nodes.me)
        for sequence in count(1):
            content = await self._outbox.take()
            header.sequence, header.pong, header.ping = sequence, self._pong, 0
            if self._ping_due:
                header.ping = self._pinged_at = self._clock.monotonic()
            self._ping_due, self._pong = False, 0
            header.clock, header.wall = self._clock.now(), self._clock.wall()
            header.disk_is_full = self._disk_is_full()
            header.roster_edition = self._nodes.roster.edition
            if self.peers_edition < header.roster_edition:
                content += Envelope(roster=self._nodes.roster).SerializeToString()
            await stream.send(header.SerializeToString() + content)

    async def _read(self, stream: Stream) -> None:
        refusal = Introduction.FromString(await stream.receive())
        if refusal.HasField("roster"):
            self._nodes.adopt(refusal.roster)
        elif not self.is_stranger:
            log.warning("a node of another cluster answers at %s", self.address)
            self.is_stranger = True
            self._on_change(self)

    async def _watch(self) -> None:
        while (now := self._clock.monotonic()) - self._heard_at < _REDIAL_AFTER_NS:
            if now - self._heard_at > _DOWN_AFTER_NS:
                self._set_up(False)
            for id in [id for id, (_, due) in self._calls.items() if due < now]:
                self.on_answer(id, None)
            self._ping_due = True
            self._outbox.poke()
            await asyncio.sleep(_PING_SECONDS)

    def _set_up(self, is_up: bool) -> None:
        if is_up != self.is_up:
            self.is_up = is_up
            log.info("node %d is %s", self.peer, "up" if is_up else "unreachable")
            if not is_up:
                self.down_since = self._clock.monotonic()
                self.abandon_calls()
            self._on_change(self)
