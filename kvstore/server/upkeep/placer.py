"""Carries out the steps that `placement` plans. It acts only on the node that leads range 0."""

import asyncio
from contextlib import suppress

from google.protobuf.message import Message

from kvstore.protocol.keyspace import METADATA, ROOT_RANGE
from kvstore.server.peers.nodes import ids_of, wanted_voters, zone_of
from kvstore.server.peers.route_table import Route
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.server.upkeep import placement
from kvstore.server.upkeep.placement import Action, Step
from kvstore.v1.peer_pb2 import ChangeReplicas, Describe, HandOver, Merge, RangeInfo
from kvstore.v1.stored_pb2 import ClusterMetadata, Member, RangeDescriptor
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import RangeChanged, Refused

_INTERVAL_SECONDS = 0.5
_STEP_SECONDS = 1.0
_CHANGES = {
    Action.ADD_LEARNER: ChangeReplicas.ADD_LEARNER,
    Action.PROMOTE: ChangeReplicas.PROMOTE,
    Action.REMOVE: ChangeReplicas.REMOVE,
}


class Placer:
    def __init__(self, transport: Transport, store: Store) -> None:
        self._replicas = store.replicas
        self._config = store.env.config
        self._route_table = store.env.route_table
        self._peers = transport.peers
        self._nodes = transport.nodes
        self._router = transport.router
        self._metadata_store = transport.metadata_store
        self._at_rest: object = None  # what it knew when there was last nothing to do

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            while await self._round():
                pass

    def is_dead(self, node: int) -> bool:
        return self._peers.seconds_down(node) > self._config.dead_after

    def view_of_nodes(self, metadata: ClusterMetadata) -> dict[int, placement.Node]:
        return {
            member.id: placement.Node(
                zone=zone_of(member),
                is_up=self._peers.is_up(member.id),
                is_wanted=member.standing == Member.ACTIVE and not self.is_dead(member.id),
                is_full=self._peers.is_full(member.id),
            )
            for member in metadata.members
        }

    def view_of_ranges(self, metadata: ClusterMetadata) -> list[placement.Range]:
        wanted, routes = wanted_voters(metadata), self._route_table.routes
        return [
            placement.Range(
                id=route.id,
                voters=tuple(route.descriptor.replicas),
                wanted=wanted_voters(metadata, ROOT_RANGE) if route.id == ROOT_RANGE else wanted,
                leader=route.leader if self._can_step(route) else 0,
                learners=tuple(route.descriptor.learners),
                lagging=tuple(sorted(route.report.lag)),
                is_hot=route.report.hot,
                is_pinned=route.report.pinned,
                partners=tuple(route.report.partners),
                weight=int(route.id != ROOT_RANGE),
                joins_left=left is not None and self._should_merge(left, route),
            )
            for left, route in zip([None, *routes], routes, strict=False)
        ]

    async def confirm_ranges(self) -> list[RangeDescriptor]:
        """Every range, each confirmed by a quorum that from then on has this node's metadata."""
        found: list[RangeDescriptor] = []
        key = b""
        while key < self._route_table.routes[-1].span.end:
            patience = RequestContext.lasting(_STEP_SECONDS)
            info = await self._router.call_owner(key, Describe(), RangeInfo, patience)
            self._route_table.learn(info)
            found.append(info.range)
            key = info.range.span.end
        return found

    def _can_step(self, route: Route) -> bool:
        return (
            route.is_whole
            and self._peers.is_up(route.leader)
            and not route.descriptor.HasField("freeze")
        )

    def _should_merge(self, left: Route, right: Route) -> bool:
        if right.descriptor.boundary != RangeDescriptor.AUTOMATIC:
            return right.descriptor.boundary == RangeDescriptor.UNWANTED
        is_small = left.report.size + right.report.size < self._config.range_max_size // 4
        return is_small and left.report.cold and right.report.cold

    async def _round(self) -> bool:
        """Returns whether anything was done."""
        root = self._replicas.get(ROOT_RANGE)
        if root is None or root.leadership is None:
            return False
        # Whoever changed the metadata may have died before it could tell anyone.
        if stored := root.machine.versions.current(METADATA):
            self._nodes.adopt(ClusterMetadata.FromString(stored[0]))
        with suppress(Refused):
            await self._activate_newcomers()
            await self._raise_least_voters()
        nodes = self.view_of_nodes(self._nodes.metadata)
        if self._at_rest == (nodes, self._route_table.revision):
            return False
        steps = placement.plan(nodes, self.view_of_ranges(self._nodes.metadata))
        if not steps:
            self._at_rest = nodes, self._route_table.revision
        routes = {route.id: route for route in self._route_table.routes if route.is_whole}
        return any(await gather([self._take(step, routes[step.range]) for step in steps]))

    async def _take(self, step: Step, route: Route) -> bool:
        key, generation, leader = route.span.start, route.descriptor.generation, route.leader
        request: Message
        if step.action is Action.HAND_OVER:
            request = HandOver(node=step.node)
        elif step.action is Action.MERGE:
            request = Merge(
                generation=generation, left=self._route_table.route_before(key).descriptor
            )
        else:
            change = _CHANGES[step.action]
            request = ChangeReplicas(generation=generation, change=change, node=step.node)
        try:
            info = await self._router.call(
                key, request, RangeInfo, RequestContext.lasting(_STEP_SECONDS)
            )
        except (Refused, RangeChanged):
            return False
        self._route_table.learn(info)
        if step.action is Action.MERGE:
            return info.range.id != step.range
        return info.range.generation > generation or info.leader != leader

    async def _activate_newcomers(self) -> None:
        def activate(metadata: ClusterMetadata) -> None:
            for member in metadata.members:
                if member.standing == Member.JOINING and self._peers.is_up(member.id):
                    member.standing = Member.ACTIVE

        if any(map(self._peers.is_up, ids_of(self._nodes.metadata, Member.JOINING))):
            await self._metadata_store.change(activate, RequestContext.lasting(_STEP_SECONDS))

    async def _raise_least_voters(self) -> None:
        """It stays true, as no leader with this metadata removes a voter that its range needs."""
        known = self._nodes.metadata
        if wanted_voters(known) <= known.least_voters:
            return
        least = min(
            wanted_voters(known), *(len(r.descriptor.replicas) for r in self._route_table.routes)
        )
        if least <= known.least_voters:
            return
        least = min(least, *(len(range.replicas) for range in await self.confirm_ranges()))

        def raise_it(metadata: ClusterMetadata) -> None:
            if metadata.edition == known.edition:
                metadata.least_voters = max(metadata.least_voters, least)

        await self._metadata_store.change(raise_it, RequestContext.lasting(_STEP_SECONDS))
