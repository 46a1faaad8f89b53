"""Joins a range to its left neighbour, which has its replicas on the same nodes.

    right   Freeze ---> every replica checkpoints ---+                  +---> gone
                                                     |                  |
    left                                             +---> Absorb ------+
                                                     +---> any other step ---> right thaws

The right range names the left one's generation when it freezes, and the left one's next step
decides. So whoever leads a frozen range can finish the job, and a late message changes nothing.

Waiting for every replica means that each has the keys at hand when it applies the merge. It also
brings their clocks along, so the merged range writes above all that the right one was read at.
"""

import asyncio
import logging
from contextlib import suppress
from weakref import WeakKeyDictionary

from kvstore.server.peers.router import NotLeader
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.store import Store
from kvstore.server.upkeep.reshaping import POLL_SECONDS, next_step, settled
from kvstore.storage.entries import members_of
from kvstore.v1.peer_pb2 import Absorb, AwaitFrozen, Merge, RangeInfo, RemoveBoundary
from kvstore.v1.stored_pb2 import RangeDescriptor
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import RangeChanged, Refused, unavailable
from txn.v1.commands_pb2 import Done

_INTERVAL_SECONDS = 0.2
_STEP_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 300

log = logging.getLogger(__name__)


class Merger:
    def __init__(self, transport: Transport, store: Store) -> None:
        self._replicas = store.replicas
        self._env = store.env
        self._router = transport.router
        self._checkpoints = store.checkpoints
        self._tasks = transport.tasks
        self._finishing: set[int] = set()
        self._thawed: WeakKeyDictionary[Replica, tuple[float, float]] = WeakKeyDictionary()
        """When a replica's last merge was called off, and how long it then waits before another."""

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            for replica, _ in self._replicas.led():
                if replica.machine.frozen:
                    self._tasks.spawn(self._finish(replica))

    async def remove_boundary(
        self, key: bytes, request: RemoveBoundary, ctx: RequestContext
    ) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx)
        if replica.span.start == key and replica.descriptor.boundary != RangeDescriptor.UNWANTED:
            step = next_step(replica)
            step.range.boundary = RangeDescriptor.UNWANTED
            await leadership.reshape(step)
        else:
            await leadership.confirm_read()
        return replica.info()

    async def freeze(self, key: bytes, request: Merge, ctx: RequestContext) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx, request.generation)
        left, members = request.left, members_of(replica.descriptor)
        is_beside = left.right_id == replica.id and members_of(left) == members
        may_go = replica.descriptor.boundary != RangeDescriptor.KEPT and not left.HasField("freeze")
        # Nothing is served while it is frozen, so it does not freeze to wait for a straggler.
        is_ready = not members.learners and all(
            map(leadership.keeps_up, leadership.leader.followers)
        )
        is_spared = asyncio.get_running_loop().time() < sum(self._thawed.get(replica, ()))
        if is_spared or not (is_beside and may_go and is_ready):
            raise unavailable(f"range {replica.id} is not ready to be merged")
        step = next_step(replica)
        step.range.freeze.left_id, step.range.freeze.left_generation = left.id, left.generation
        await leadership.reshape(step)
        await self._finish(replica)
        return self._env.route_table.route_of(key).info()

    async def _finish(self, replica: Replica) -> None:
        if replica.id in self._finishing or not replica.machine.frozen:
            return
        frozen = replica.descriptor
        self._finishing.add(replica.id)
        with suppress(Refused, NotLeader, RangeChanged):
            if not self._is_called_off(frozen):
                absorb = Absorb(range=frozen, ready=await self._all_have_frozen(frozen))
                key = self._env.route_table.route_before(frozen.span.start).span.start
                info = await self._router.call(
                    key, absorb, RangeInfo, RequestContext.lasting(_STEP_SECONDS)
                )
                self._env.route_table.learn(info)
            if self._is_called_off(frozen):
                await self._thaw(frozen)
        self._finishing.discard(replica.id)

    async def _thaw(self, frozen: RangeDescriptor) -> None:
        key, ctx = frozen.span.start, RequestContext.lasting(_STEP_SECONDS)
        replica, leadership = await settled(self._replicas, key, ctx, frozen.generation)
        _, pause = self._thawed.get(replica, (0, _STEP_SECONDS))
        now = asyncio.get_running_loop().time()
        self._thawed[replica] = now, min(3 * pause, _LONGEST_PAUSE_SECONDS)
        await leadership.reshape(next_step(replica, thawing=True))
        log.info("called off the merge of range %d", replica.id)

    def _is_called_off(self, frozen: RangeDescriptor) -> bool:
        """The left range has moved on, and this one is still its neighbour."""
        left = self._env.route_table.route_before(frozen.span.start).descriptor
        return left.right_id == frozen.id and left.generation > frozen.freeze.left_generation

    async def _all_have_frozen(self, frozen: RangeDescriptor) -> bool:
        request, ctx = AwaitFrozen(range=frozen), RequestContext.lasting(_STEP_SECONDS)
        with suppress(Refused):
            await gather([self._router.call_node(n, request, Done, ctx) for n in frozen.replicas])
            return True
        return False

    async def await_frozen(self, key: bytes, request: AwaitFrozen, ctx: RequestContext) -> Done:
        freeze = request.range.freeze

        def has(id: int, generation: int) -> bool:
            replica = self._replicas.get(id)
            return bool(
                replica and not replica.installing and replica.descriptor.generation == generation
            )

        while ctx.seconds_left > 0:
            if has(request.range.id, request.range.generation) and has(
                freeze.left_id, freeze.left_generation
            ):
                if await self._checkpoints.attempt():
                    return Done()
                break
            await asyncio.sleep(POLL_SECONDS)
        raise unavailable(f"node {self._env.node} is behind")

    async def absorb(self, key: bytes, request: Absorb, ctx: RequestContext) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx)
        right = request.range
        awaited = right.freeze.left_id, right.freeze.left_generation
        if (replica.id, replica.descriptor.generation) == awaited:
            step = next_step(replica)
            if request.ready:
                step.absorbed.CopyFrom(right)
                step.range.span.end, step.range.right_id = right.span.end, right.right_id
                step.range.generation = max(step.range.generation, right.generation + 1)
            await leadership.reshape(step)
            if request.ready:
                log.info("merged range %d into range %d", right.id, replica.id)
        return replica.info()
