"""Admin calls about ranges and transactions: status, transfer, split, merge and verify."""

import asyncio
from contextlib import suppress

from google.protobuf.message import Message

from kvstore.protocol import keyspace, validation
from kvstore.server.peers.nodes import wanted_voters
from kvstore.server.peers.route_table import Route
from kvstore.server.peers.router import Handler
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.admin_pb2 import (
    MergeRequest,
    Progress,
    RangeStatus,
    ReplicaDigest,
    SplitRequest,
    SplitResponse,
    StatusRequest,
    StatusResponse,
    TransactionsRequest,
    TransactionsResponse,
    TransactionStatus,
    TransferRequest,
    TransferResponse,
    VerifyRequest,
    VerifyResponse,
)
from kvstore.v1.peer_pb2 import Describe, DigestRequest, HandOver, RangeInfo, RemoveBoundary, Split
from kvstore.v1.stored_pb2 import Member, RangeDescriptor
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import Refused, unavailable
from txn.store.outcomes import issue_time
from txn.v1.commands_pb2 import ComputeDigest, Done, Txn
from txn.v1.data_pb2 import Failure

_DIGEST_SECONDS = 3.0
_STANDINGS = {
    Member.ADDED: "joining",
    Member.JOINING: "joining",
    Member.ACTIVE: "active",
    Member.DRAINING: "draining",
}


class Admin:
    def __init__(self, transport: Transport, replicas: Replicas) -> None:
        self._replicas = replicas
        self._route_table = transport.route_table
        self._peers = transport.peers
        self._router = transport.router
        self._clock = transport.clock
        self._random = transport.host.random

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            TransactionsRequest: self._own_transactions,
            TransferRequest: self._take_lead,
            DigestRequest: self._digest,
        }

    async def status(self, request: StatusRequest, ctx: RequestContext) -> StatusResponse:
        return self.describe()

    def describe(self) -> StatusResponse:
        peers = self._peers
        response = StatusResponse(
            cluster_id=peers.cluster_id,
            cluster_name=peers.cluster_name,
            version=peers.nodes.version,
            restoring=peers.nodes.is_restoring,
            node=peers.me,
            clock=self._clock.now(),
        )
        for member in sorted(peers.nodes.metadata.members, key=lambda member: member.id):
            if (id := member.id) and member.standing != Member.REMOVED:
                node = response.nodes.add(
                    id=id,
                    address=peers.nodes.addresses.get(id, member.address),
                    up=peers.is_up(id),
                    zone=member.zone,
                    standing=_STANDINGS[member.standing],
                    dead=peers.seconds_down(id) > self._replicas.env.config.dead_after,
                    stranger=id in peers.links and peers.links[id].is_stranger,
                )
                if node.up:
                    node.clock_offset_ns = 0 if id == peers.me else self._clock.offsets[id].estimate
                    node.disk_is_full = peers.is_full(id)
                    node.unheard.extend(peers.unheard_by(id))
                    node.condition.CopyFrom(peers.condition_of(id))
        for route in self._route_table.routes:
            is_users = keyspace.USER_SPAN.covers(route.span)
            status = self._status_of(route)
            status.span.start, status.span.end = (
                keyspace.outer_span(route.span) if is_users else route.span
            )
            (response.ranges if is_users else response.system_ranges).append(status)
        return response

    def _status_of(self, route: Route) -> RangeStatus:
        peers, descriptor = self._peers, route.descriptor
        present = sum(map(peers.takes_writes, descriptor.replicas))
        return RangeStatus(
            id=route.id,
            leader=route.leader if peers.is_up(route.leader) else 0,
            replicas=sorted(descriptor.replicas),
            learners=sorted(descriptor.learners),
            report=route.report,
            under_replicated=present < wanted_voters(peers.nodes.metadata, route.id),
            kept=descriptor.boundary == RangeDescriptor.KEPT,
        )

    async def transactions(
        self, request: TransactionsRequest, ctx: RequestContext
    ) -> TransactionsResponse:
        merged: dict[bytes, TransactionStatus] = {}
        for node in self._peers.nodes.holders:
            with suppress(Refused):
                answer = await self._router.call_node(node, request, TransactionsResponse, ctx)
                for seen in answer.transactions:
                    known = merged.setdefault(seen.id, TransactionStatus())
                    intents = known.intents + seen.intents
                    known.MergeFrom(seen)
                    known.intents = intents
        return TransactionsResponse(transactions=[merged[id] for id in sorted(merged)])

    async def transfer(self, request: TransferRequest, ctx: RequestContext) -> TransferResponse:
        validation.check_bounds(request.key, b"")
        request.key = keyspace.USER + request.key
        route = self._route_table.route_of(request.key)
        if request.node not in route.descriptor.replicas:
            choices = ", ".join(map(str, sorted(route.descriptor.replicas)))
            raise validation.invalid(
                f"node {request.node} has no replica of range {route.id}; choose from {choices}"
            )
        if self._peers.is_full(request.node):
            raise Refused(Failure.CONDITION_FAILED, f"the disk of node {request.node} is full")
        await self._router.call_node(request.node, request, Done, ctx)
        return TransferResponse()

    async def split(self, request: SplitRequest, ctx: RequestContext) -> SplitResponse:
        validation.check_key(request.key)
        key = keyspace.USER + request.key
        self._route_table.learn(await self._router.call_owner(key, Split(), RangeInfo, ctx))
        self._route_table.learn(await self._router.call_owner(key, Describe(), RangeInfo, ctx))
        return SplitResponse()

    async def merge(self, request: MergeRequest, ctx: RequestContext) -> Progress:
        validation.check_key(request.key)
        key = keyspace.USER + request.key
        pair = self._route_table.route_before(key), self._route_table.route_of(key)
        for route in pair if pair[1].span.start == key else ():
            for node in route.descriptor.replicas:
                if not self._peers.is_up(node) or self._peers.is_full(node):
                    state = "full" if self._peers.is_up(node) else "down"
                    message = (
                        f"a merge needs every replica of both ranges, and node {node} is {state}"
                    )
                    raise Refused(Failure.CONDITION_FAILED, message)
        info = await self._router.call_owner(key, RemoveBoundary(), RangeInfo, ctx)
        self._route_table.learn(info)
        if info.range.span.start != key:
            return Progress(done=True)
        await self._route_table.changed.wait(0.2)
        apart = len({*pair[0].descriptor.replicas} - {*pair[1].descriptor.replicas})
        return Progress(replicas_left=apart, bytes_left=apart * pair[1].report.size)

    async def verify(self, request: VerifyRequest, ctx: RequestContext) -> VerifyResponse:
        validation.check_bounds(request.key, b"")
        key = min(request.key, keyspace.USER) if request.system else keyspace.USER + request.key
        compute_digest = ComputeDigest(id=self._random.randbytes(16))
        await self._router.call_owner(key, compute_digest, Done, ctx)
        route = self._route_table.route_of(key)
        asking = DigestRequest(range=route.id, digest_id=compute_digest.id)

        async def digest_at(node: int) -> ReplicaDigest:
            answer = ReplicaDigest()
            try:
                # Each call does some of the hashing, so that none of them takes long.
                while not answer.digest:
                    patience = RequestContext.lasting(_DIGEST_SECONDS)
                    answer = await self._router.call_node(node, asking, ReplicaDigest, patience)
            except Refused as refusal:
                return ReplicaDigest(node=node, problem=str(refusal))
            return answer

        answers = await gather([*map(digest_at, sorted(route.descriptor.replicas))])
        # The command may be in the log twice, and a replica that restarted knows only the second.
        point = min((answer.at for answer in answers if answer.digest), default=0)
        for answer in answers:
            if answer.at > point:
                answer.digest, answer.problem = b"", f"node {answer.node} restarted meanwhile"
        return VerifyResponse(replicas=answers)

    async def _digest(
        self, key: bytes, request: DigestRequest, ctx: RequestContext
    ) -> ReplicaDigest:
        me, replica = self._peers.me, self._replicas.get(request.range)
        while replica is not None and not replica.is_retired and ctx.seconds_left > 0:
            digest = None if replica.installing else replica.machine.digests.get(request.digest_id)
            if digest is None:
                await asyncio.sleep(0.02)
                continue
            if digest.at < replica.machine.history_horizon:
                raise unavailable(f"node {me} needed longer than `history` to hash")
            if (result := digest.advance()) or ctx.seconds_left < _DIGEST_SECONDS / 2:
                return ReplicaDigest(node=me, digest=result, keys=digest.keys, at=digest.at)
            await asyncio.sleep(0)
        raise unavailable(f"node {me} is catching up, or the range has changed")

    async def _take_lead(self, key: bytes, request: TransferRequest, ctx: RequestContext) -> Done:
        me = self._peers.me
        while (replica := self._replicas.at(request.key)) is None or replica.leadership is None:
            if ctx.seconds_left <= 0:
                id = self._route_table.route_of(request.key).id
                message = f"node {me} did not become the leader of range {id} in time"
                raise unavailable(message)
            await self._router.call(request.key, HandOver(node=me), RangeInfo, ctx)
            await asyncio.sleep(0.02)
        replica.leadership.pinned = True
        self._replicas.env.on_range_info(replica)
        return Done()

    async def _own_transactions(self, key: bytes, request: Message, ctx: RequestContext) -> Message:
        response = TransactionsResponse()

        def add(txn: Txn) -> TransactionStatus:
            age_ns = max(0, self._clock.now() - issue_time(txn.id))
            return response.transactions.add(
                id=txn.id,
                anchor=txn.anchor[1:],
                age_ns=age_ns,
                gid=txn.anchor[1:] if txn.is_external else b"",
            )

        for replica, _ in self._replicas.led():
            for held in replica.machine.locks:
                status = add(held.txn)
                status.ranges.append(replica.id)
                status.intents = len(held.intents)
            for record in replica.machine.records.values():
                add(record.txn).committed = bool(record.version)
        return response
