"""What a range's leader does to move a replica, or its own leadership.

A move is three steps: add a learner, promote it once it has caught up, remove the old voter. Each
is checked here again, because whoever asked for it may have been out of date.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable

from kvstore.server.peers.nodes import ids_of, wanted_voters
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.store import Store
from kvstore.server.upkeep.reshaping import POLL_SECONDS, next_step, settled
from kvstore.storage.entries import members_of
from kvstore.v1.peer_pb2 import ChangeReplicas, Describe, DropReplica, HandOver, RangeInfo
from kvstore.v1.stored_pb2 import Member, RangeDescriptor
from txn.context import RequestContext
from txn.errors import unavailable
from txn.v1.commands_pb2 import Done

_HAND_OVER_SECONDS = 1.5
_INTERVAL_SECONDS = 0.1
_LOG_WORDS = {
    ChangeReplicas.ADD_LEARNER: "is a learner in",
    ChangeReplicas.PROMOTE: "is a voter in",
    ChangeReplicas.REMOVE: "has left",
}

log = logging.getLogger(__name__)


class Mover:
    def __init__(self, transport: Transport, store: Store) -> None:
        self._replicas = store.replicas
        self._route_table = store.env.route_table
        self._peers = transport.peers
        self._router = transport.router

    async def run(self) -> None:
        """Hands over the ranges that another node can serve, and this one cannot."""
        peers = self._peers
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            if peers.disk_is_full:
                self._hand_over_each(lambda replica, node: peers.takes_writes(node))
            elif any(link.is_up and not link.is_direct for link in peers.links.values()):
                self._hand_over_each(self._can_send_missing_snapshot)

    async def hand_over_all(self) -> None:
        ctx = RequestContext.lasting(_HAND_OVER_SECONDS)
        while ctx.seconds_left > 0 and self._hand_over_each(lambda replica, node: True):
            await asyncio.sleep(2 * POLL_SECONDS)

    def _hand_over_each(self, is_wanted: Callable[[Replica, int], bool]) -> bool:
        """Returns whether any range that is led here has a successor."""
        load, is_leaving = Counter(route.leader for route in self._route_table.routes), False
        for replica, leadership in self._replicas.led():
            fit = [
                node
                for node in replica.descriptor.replicas
                if self._can_lead(replica, leadership, node) and is_wanted(replica, node)
            ]
            if fit:
                successor = min(fit, key=lambda node: (self._peers.is_full(node), load[node]))
                leadership.leader.hand_over(successor)
                replica.wake()
                load[successor] += 1
                is_leaving = True
        return is_leaving

    def _can_send_missing_snapshot(self, replica: Replica, successor: int) -> bool:
        """Envelopes go round a broken link, but a snapshot needs a stream of its own."""
        peers = self._peers
        return peers.takes_writes(successor) and any(
            peers.takes_writes(node)
            and not peers.is_direct(node)
            and node not in (successor, *peers.unheard_by(successor))
            for node in replica.sending
        )

    def _would_strand_a_follower(self, leadership: Leadership, successor: int) -> bool:
        """One needs a snapshot that the successor cannot send, so it would hand back at once."""
        peers = self._peers
        return any(
            leadership.leader.needs_snapshot(node)
            and peers.takes_writes(node)
            and peers.is_direct(node)
            and (node in peers.unheard_by(successor) or successor in peers.unheard_by(node))
            for node in leadership.leader.followers
        )

    def _can_lead(self, replica: Replica, leadership: Leadership, node: int) -> bool:
        is_voter = node in replica.raft.log.members.voters
        return is_voter and self._peers.is_up(node) and leadership.keeps_up(node)

    async def hand_over(self, key: bytes, request: HandOver, ctx: RequestContext) -> RangeInfo:
        replica, leadership = self._replicas.leading(key)
        can_lead = self._can_lead(replica, leadership, request.node)
        if can_lead and not self._would_strand_a_follower(leadership, request.node):
            leadership.leader.hand_over(request.node)
            replica.wake()
            while not replica.is_retired and ctx.seconds_left > 0:
                if replica.leadership is not leadership and replica.raft.leader_id:
                    break
                await asyncio.sleep(POLL_SECONDS)
        return replica.info()

    async def describe(self, key: bytes, request: Describe, ctx: RequestContext) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx)
        info = replica.info()
        await leadership.confirm_read()
        return info

    async def change(self, key: bytes, request: ChangeReplicas, ctx: RequestContext) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx, request.generation)
        node, change = request.node, request.change
        if change == ChangeReplicas.ADD_LEARNER:
            await self._router.call_node(node, DropReplica(info=replica.info()), Done, ctx)
        elif change == ChangeReplicas.PROMOTE:
            while not leadership.keeps_up(node) and ctx.seconds_left > 0:
                await asyncio.sleep(POLL_SECONDS)

        replica, leadership = await settled(self._replicas, key, ctx, request.generation)
        step = next_step(replica)
        if not self._edit(step.range, leadership, request):
            raise unavailable(f"range {replica.id} cannot make that change now")
        await leadership.reshape(step)
        log.info("node %d %s range %d", node, _LOG_WORDS[change], replica.id)
        return replica.info()

    def _edit(
        self, range: RangeDescriptor, leadership: Leadership, request: ChangeReplicas
    ) -> bool:
        """False if the change is not safe."""
        node, me, metadata = request.node, self._peers.me, self._peers.nodes.metadata
        if request.change == ChangeReplicas.ADD_LEARNER:
            is_new = node not in members_of(range)
            range.learners.append(node)
            return is_new and node in ids_of(metadata, Member.ACTIVE)
        if node in range.learners:
            range.learners.remove(node)
            if request.change == ChangeReplicas.REMOVE:
                return True
            range.replicas.append(node)
            return leadership.keeps_up(node)
        if request.change != ChangeReplicas.REMOVE or node not in range.replicas or node == me:
            return False
        range.replicas.remove(node)
        healthy = [n for n in range.replicas if self._peers.is_up(n) and leadership.keeps_up(n)]
        has_enough = len(range.replicas) >= wanted_voters(metadata, range.id)
        return has_enough and members_of(range).is_quorum([me, *healthy])
