"""Adds nodes to the cluster, drains them and removes them."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from kvstore.config import NodeConfig
from kvstore.protocol import protos
from kvstore.protocol.validation import invalid
from kvstore.server.cluster.bootstrap import shake_hands
from kvstore.server.peers.nodes import ids_of, member_of, wanted_voters
from kvstore.server.peers.route_table import Route
from kvstore.server.peers.transport import Transport
from kvstore.server.upkeep import placement
from kvstore.server.upkeep.placer import Placer
from kvstore.storage.entries import members_of
from kvstore.text import parse_address
from kvstore.v1.admin_pb2 import AddNodeRequest, NodeRequest, Progress
from kvstore.v1.peer_pb2 import Handshake
from kvstore.v1.stored_pb2 import ClusterMetadata, Identity, Member
from txn.context import RequestContext
from txn.errors import Refused
from txn.v1.data_pb2 import Failure

_MOMENT_SECONDS = 0.2
_LONGEST_ZONE = 200


class Membership:
    def __init__(self, transport: Transport, placer: Placer) -> None:
        self._metadata_store = transport.metadata_store
        self._route_table = transport.route_table
        self._nodes = transport.nodes
        self._network = transport.host.network
        self._placer = placer

    async def add_node(self, request: AddNodeRequest, ctx: RequestContext) -> Progress:
        id, address = request.id, _check_newcomer(request)
        answer = await shake_hands(self._network, address, Handshake())
        if answer is not None and answer.identity.node.id != id:
            raise invalid(f"node {answer.identity.node.id} answers at {address}; check the address")

        def add(metadata: ClusterMetadata) -> None:
            for other in metadata.members:
                if other.address == address and other.id != id and other.standing != Member.REMOVED:
                    raise invalid(f"node {other.id} is at {address}; remove that one first")
            member = member_of(metadata, id) or metadata.members.add(id=id, standing=Member.ADDED)
            if member.standing == Member.REMOVED:
                raise invalid(f"node {id} has been removed, and an id is never used again")
            if member.standing != Member.ADDED and member.address != address:
                raise invalid(f"there is a node {id} already, at {member.address}; take a new id")
            if answer and member.directory_id not in (b"", answer.identity.node.directory_id):
                raise invalid(f"node {id} has run on another data directory; take a new id")
            if answer and answer.identity.HasField("initial_config") and not member.directory_id:
                raise invalid(f"the node at {address} belongs to another cluster")
            if answer and answer.identity.format < metadata.version:
                raise invalid(
                    f"the node at {address} was first started with an older release, and the "
                    f"cluster is at version {metadata.version}; upgrade it, and empty its directory"
                )
            member.address, member.zone = address, request.zone or member.zone
            if member.standing == Member.DRAINING:
                member.standing = Member.ACTIVE

        metadata = await self._metadata_store.change(add, ctx)
        if answer is None:
            return Progress(done=True)
        short = [
            route
            for route in self._route_table.routes
            if len(route.descriptor.replicas) < wanted_voters(metadata, route.id)
            and id not in route.descriptor.replicas
        ]
        return await _progress(short, done=id in ids_of(metadata, Member.ACTIVE) and not short)

    async def drain_node(self, request: NodeRequest, ctx: RequestContext) -> Progress:
        id = request.id

        def drain(metadata: ClusterMetadata) -> None:
            member = member_of(metadata, id)
            if member is None:
                known = ", ".join(
                    str(m.id) for m in metadata.members if m.standing != Member.REMOVED
                )
                raise invalid(f"there is no node {id}; the nodes are {known}")
            if member.standing in (Member.ACTIVE, Member.DRAINING):
                member.standing = Member.DRAINING
                self._check_can_drain(id, metadata)
                metadata.least_voters = min(metadata.least_voters, wanted_voters(metadata))

        self._check_before_asking(id, drain)
        await self._metadata_store.change(drain, ctx)
        held = [route for route in self._route_table.routes if id in members_of(route.descriptor)]
        is_empty = not held and not any(
            id in members_of(r) for r in await self._placer.confirm_ranges()
        )
        return await _progress(held, done=is_empty)

    async def remove_node(self, request: NodeRequest, ctx: RequestContext) -> Progress:
        def strike_off(metadata: ClusterMetadata) -> None:
            member = member_of(metadata, request.id)
            # Under newer metadata it may have been active again, and been given replicas.
            if member is not None and metadata.edition == drained.edition:
                member.standing = Member.REMOVED

        drained = self._nodes.metadata
        progress = await self.drain_node(request, ctx)
        if progress.done:
            metadata = await self._metadata_store.change(strike_off, RequestContext.lasting(1))
            progress.done = request.id in ids_of(metadata, Member.REMOVED)
        return progress

    async def admit(self, newcomer: Identity) -> None:
        """Bind the id of a node that an operator has added to its directory."""
        node = newcomer.node

        def bind(metadata: ClusterMetadata) -> None:
            member = member_of(metadata, node.id)
            is_added = member and (member.standing, member.address) == (Member.ADDED, node.address)
            if member and is_added and newcomer.format >= metadata.version:
                member.directory_id, member.standing = node.directory_id, Member.JOINING

        if node.directory_id and node.id in ids_of(self._nodes.metadata, Member.ADDED):
            with suppress(Refused):
                await self._metadata_store.change(bind, RequestContext.lasting(1))

    async def publish_own_address(self, me: NodeConfig) -> None:
        """Bring the metadata into line with the address and zone in this node's configuration."""

        def update(metadata: ClusterMetadata) -> None:
            if member := member_of(metadata, me.id):
                member.address, member.zone = me.address, me.zone or member.zone

        while True:
            wanted = protos.copy(self._nodes.metadata)
            update(wanted)
            if wanted == self._nodes.metadata:
                return
            with suppress(Refused):
                await self._metadata_store.change(update, RequestContext.lasting(1))
            await asyncio.sleep(_MOMENT_SECONDS)

    def _check_before_asking(self, id: int, drain: Callable[[ClusterMetadata], None]) -> None:
        """Try it on a copy first. If range 0 has no quorum, that gives a better error."""
        if id in self._nodes.holders:
            drain(protos.copy(self._nodes.metadata))

    def _check_can_drain(self, id: int, metadata: ClusterMetadata) -> None:
        obstacle: str | None = "no other node would be left"
        if ids_of(metadata, Member.ACTIVE):
            nodes = self._placer.view_of_nodes(metadata)
            ranges = self._placer.view_of_ranges(metadata)
            obstacle = placement.obstacle_to_draining(id, nodes, ranges)
        if obstacle is not None:
            raise Refused(Failure.CONDITION_FAILED, f"node {id} cannot leave: {obstacle}")


def _check_newcomer(request: AddNodeRequest) -> str:
    if not 0 < request.id < 1 << 31:
        raise invalid(f"a node's id is a whole number from 1 to {(1 << 31) - 1}")
    if len(request.zone) > _LONGEST_ZONE or not request.zone.isprintable():
        raise invalid(f"a zone is printable text of {_LONGEST_ZONE} characters at most")
    try:
        return parse_address(request.address)
    except ValueError as error:
        raise invalid(str(error)) from None


async def _progress(left: list[Route], *, done: bool) -> Progress:
    if not done:
        await asyncio.sleep(_MOMENT_SECONDS)
    return Progress(done=done, replicas_left=len(left), bytes_left=sum(r.report.size for r in left))
