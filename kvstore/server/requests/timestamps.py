"""Which version a read is given."""

import asyncio

from kvstore.protocol.validation import invalid
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.peers import Peers
from kvstore.storage.log import LogStore
from kvstore.tasks import Signal
from kvstore.v1.peer_pb2 import Answer, Call, ReadClock
from txn.clock import SECOND
from txn.context import RequestContext
from txn.errors import unavailable
from txn.v1.commands_pb2 import Done


class Timestamps:
    def __init__(self, clock: NodeClock, peers: Peers, log: LogStore) -> None:
        self._clock = clock
        self._peers = peers
        self._log = log
        self._next_round: Signal | None = None

    async def fresh(self) -> int:
        """A version at or above every commit acknowledged so far, and so with no uncertainty.

        Each such version is the stamp of an entry that a quorum of some range holds, and their
        clocks have passed it. It is enough to hear from so many nodes that no quorum is missed.
        Were the metadata out of date, one of them would bring a newer. Failing that, the maximum
        offset is waited out.
        """
        bound, metadata = self._clock.upper_bound(), self._peers.nodes.metadata
        if self._peers.nodes.other_holders:
            if self._next_round is None:
                self._next_round = Signal()
                asyncio.get_running_loop().call_soon(self._begin_round, self._next_round)
            is_enough = await self._next_round.wait(self._clock.max_offset_ns / SECOND)
            if not is_enough or self._peers.nodes.metadata is not metadata:
                await self._wait_for_clock(bound)
        return await self.own()

    def _begin_round(self, enough: Signal) -> None:
        """One round serves all callers so far."""
        self._next_round, nodes = None, self._peers.nodes
        # Half of an even number is enough: a newcomer may be part of the majority.
        smallest_quorum = (nodes.metadata.least_voters + 1) // 2
        needed = len(nodes.other_holders) + 1 - smallest_quorum

        def count(answer: asyncio.Future[Answer | None]) -> None:
            nonlocal needed
            if not answer.cancelled() and answer.result() is not None:
                needed -= 1
                if needed == 0:
                    enough.notify()

        if needed <= 0:
            enough.notify()
        for link in self._peers.links.values():
            if link.is_up and link.peer in nodes.holders:
                link.call(Call(read_clock=ReadClock())).add_done_callback(count)

    async def own(self) -> int:
        """This node's clock, as a version that a client may use in later requests."""
        now = self._clock.now()
        # A lone node may restart with its clock set back, and then knows only its stored ceiling.
        if self._clock.is_alone and not await self._clock.wait_for(
            lambda: now - self._log.clock_ceiling
        ):
            raise unavailable(f"the disk of node {self._peers.me} is too slow")
        return now

    async def reach(self, at: int) -> int:
        """Wait until this node's clock has reached `at`; zero stands for a fresh version.

        A client's timestamp never moves a clock, or clients could push the nodes apart.
        """
        if not at:
            return await self.fresh()
        if (gap := at - self._clock.now()) > 0:
            if at > self._clock.upper_bound():
                raise invalid(f"version {at} is {gap / SECOND:.1f} s in the future")
            await self._wait_for_clock(at)
        return at

    async def _wait_for_clock(self, timestamp: int) -> None:
        if not await self._clock.wait_for(lambda: timestamp - self._clock.now()):
            raise unavailable(f"the clock of node {self._peers.me} has jumped")

    async def on_read_clock(self, key: bytes, request: ReadClock, ctx: RequestContext) -> Done:
        return Done()
