"""What operators ask of a node."""

import asyncio
from contextlib import suppress
from random import Random

from google.protobuf.message import Message

from kvstore import keyspace, validation
from kvstore.server.atlas import Atlas
from kvstore.server.clock import NodeClock
from kvstore.server.peers import Peers
from kvstore.server.replica import Replica
from kvstore.server.router import Handler, Router
from kvstore.v1.admin_pb2 import (
    ReplicaDigest,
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
from kvstore.v1.peer_pb2 import DigestRequest, HandOver
from txn.coordinator import Errand, gather
from txn.errors import Refused
from txn.memory import issue_time
from txn.v1.commands_pb2 import Audit, Done, Txn
from txn.v1.data_pb2 import Failure

_AUDIT_ARRIVAL_SECONDS = 3.0


class Admin:
    def __init__(
        self,
        replicas: dict[int, Replica],
        atlas: Atlas,
        peers: Peers,
        router: Router,
        clock: NodeClock,
        random: Random,
    ) -> None:
        self._replicas = replicas
        self._atlas = atlas
        self._peers = peers
        self._router = router
        self._clock = clock
        self._random = random

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            TransactionsRequest: self._own_transactions,
            TransferRequest: self._take_lead,
            DigestRequest: self._digest,
        }

    async def status(self, request: StatusRequest, errand: Errand) -> StatusResponse:
        peers = self._peers
        response = StatusResponse(cluster_id=peers.cluster_id, node=peers.me)
        for id, address in peers.addresses.items():
            node = response.nodes.add(id=id, address=address, up=peers.is_up(id))
            if node.up:
                node.clock_offset_ns = 0 if id == peers.me else self._clock.offsets[id].estimate
        for route in self._atlas.routes:
            response.ranges.add(
                id=route.id,
                span=keyspace.outer_span(route.span).message(),
                leader=route.leader if peers.is_up(route.leader) else 0,
                replicas=sorted(route.replicas),
            )
        return response

    async def transactions(self, request: TransactionsRequest, errand: Errand) -> Message:
        merged: dict[bytes, TransactionStatus] = {}
        for node in self._peers.addresses:
            with suppress(Refused):
                answer = await self._router.call_node(node, request, TransactionsResponse, errand)
                for seen in answer.transactions:
                    known = merged.setdefault(seen.id, TransactionStatus())
                    intents = known.intents + seen.intents
                    known.MergeFrom(seen)
                    known.intents = intents
        return TransactionsResponse(transactions=[merged[id] for id in sorted(merged)])

    async def transfer(self, request: TransferRequest, errand: Errand) -> TransferResponse:
        validation.check_bounds(request.key, b"")
        request.key = keyspace.USER + request.key
        route = self._atlas.route_of(request.key)
        if request.node not in route.replicas:
            choices = ", ".join(map(str, sorted(route.replicas)))
            raise validation.invalid(
                f"node {request.node} has no replica of range {route.id}; choose from {choices}"
            )
        await self._router.call_node(request.node, request, Done, errand)
        return TransferResponse()

    async def verify(self, request: VerifyRequest, errand: Errand) -> VerifyResponse:
        validation.check_bounds(request.key, b"")
        key, audit = keyspace.USER + request.key, Audit(id=self._random.randbytes(16))
        await self._router.call_owner(key, audit, Done, errand)
        route = self._atlas.route_of(key)
        asking = DigestRequest(range=route.id, audit_id=audit.id)

        async def digest_at(node: int) -> ReplicaDigest:
            answer = ReplicaDigest()
            try:
                # Each call does some of the hashing, so that none of them takes long.
                while not answer.digest:
                    patience = Errand.lasting(_AUDIT_ARRIVAL_SECONDS)
                    answer = await self._router.call_node(node, asking, ReplicaDigest, patience)
            except Refused as refusal:
                return ReplicaDigest(node=node, problem=str(refusal))
            return answer

        answers = await gather([*map(digest_at, sorted(route.replicas))])
        # The audit may be in the log twice, and a replica that restarted knows only the second.
        point = min((answer.at for answer in answers if answer.digest), default=0)
        for answer in answers:
            if answer.at > point:
                answer.digest, answer.problem = b"", f"node {answer.node} restarted meanwhile"
        return VerifyResponse(replicas=answers)

    async def _digest(self, key: bytes, request: DigestRequest, errand: Errand) -> ReplicaDigest:
        me, replica = self._peers.me, self._replicas.get(request.range)
        while replica is not None and errand.seconds_left > 0:
            digest = None if replica.installing else replica.machine.digests.get(request.audit_id)
            if digest is None:
                await asyncio.sleep(0.02)
                continue
            if (result := digest.advance()) or errand.seconds_left < _AUDIT_ARRIVAL_SECONDS / 2:
                return ReplicaDigest(node=me, digest=result, keys=digest.keys, at=digest.at)
            await asyncio.sleep(0)
        raise Refused(Failure.UNAVAILABLE, f"node {me} is still catching up")

    async def _take_lead(self, key: bytes, request: TransferRequest, errand: Errand) -> Done:
        me, replica = self._peers.me, self._replicas[self._atlas.route_of(request.key).id]
        while replica.leadership is None:
            if errand.seconds_left <= 0:
                message = f"node {me} did not become the leader of range {replica.id} in time"
                raise Refused(Failure.UNAVAILABLE, message)
            await self._router.call(request.key, HandOver(node=me), Done, errand)
            await asyncio.sleep(0.05)
        replica.leadership.pinned = True
        return Done()

    async def _own_transactions(self, key: bytes, request: Message, errand: Errand) -> Message:
        response = TransactionsResponse()

        def add(txn: Txn) -> TransactionStatus:
            age_ns = max(0, self._clock.now() - issue_time(txn.id))
            return response.transactions.add(id=txn.id, anchor=txn.anchor[1:], age_ns=age_ns)

        for replica in self._replicas.values():
            if replica.leadership is not None:
                for part in replica.machine.locks:
                    status = add(part.txn)
                    status.ranges.append(replica.id)
                    status.intents = len(part.intents)
                for record in replica.machine.records.values():
                    add(record.txn).committed = bool(record.version)
        return response
