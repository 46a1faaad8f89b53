"""The stream of batches that the Python client uses.

A client that sends faster than it is served, or does not read its responses, is simply not read
from any more. It waits in its own memory and not in the node's.
"""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

from google.protobuf.message import DecodeError, Message

from kvstore.net.send_queue import SendQueue
from kvstore.net.streams import Disconnected, Stream
from kvstore.protocol import protos
from kvstore.protocol.keyspace import USER
from kvstore.server.peers.transport import Transport
from kvstore.server.requests.admission import Admission, weight_of
from kvstore.server.requests.gateway import Gateway
from kvstore.server.requests.permissions import Caller, trusted
from kvstore.tasks import Signal, until_first_ends
from kvstore.v1.kv_pb2 import BatchRequest, BatchResponse, Request, Response, Topology
from txn.context import RequestContext
from txn.errors import Refused
from txn.v1.data_pb2 import Failure, Outcome

_RESPONSE_FIELDS = protos.fields_by_type(Response)
_MAX_PATIENCE_MS = 1000
_KEEPALIVE_SECONDS = 0.4
_WEIGHT_PER_STREAM = 1024
_MAX_UNSENT_BYTES = 8 << 20


class BatchService:
    def __init__(self, transport: Transport, gateway: Gateway, admission: Admission) -> None:
        self.gateway = gateway
        self.admission = admission
        self.tasks = transport.tasks
        self._route_table = transport.route_table
        self._peers = transport.peers
        self._clock = transport.clock
        self._topology = (0, b"")  # an edition of the route table, encoded

    async def serve(self, stream: Stream, caller: Caller = trusted) -> None:
        with suppress(Disconnected, DecodeError, Refused):
            await _ClientStream(self, stream, caller).run()

    def header(self, known_edition: int) -> tuple[bytes, int]:
        """The start of a response, and the edition of the route table that the client then has."""
        header, edition = BatchResponse(clock=self._clock.now()), self._route_table.edition
        if known_edition == edition:
            return header.SerializeToString(), edition
        if self._topology[0] != edition:
            self._topology = edition, BatchResponse(topology=self._describe()).SerializeToString()
        return header.SerializeToString() + self._topology[1], edition

    def _describe(self) -> Topology:
        nodes = self._peers.nodes
        # A client of the first release would write to whichever cluster answers there.
        strangers = {id for id, link in self._peers.links.items() if link.is_stranger}
        topology = Topology(
            cluster_id=self._peers.cluster_id,
            node=nodes.me,
            cluster_name=self._peers.cluster_name,
            addresses={id: at for id, at in nodes.addresses.items() if id not in strangers},
            roster_edition=nodes.metadata.edition,
            version=nodes.version,
        )
        for route in self._route_table.routes:
            start = route.span.start
            topology.routes.add(start=start, leader=route.leader, term=route.term, range=route.id)
        return topology


class _ClientStream:
    def __init__(self, service: BatchService, stream: Stream, caller: Caller) -> None:
        self._service = service
        self._caller = caller
        self._stream = stream
        self._send_queue = SendQueue()
        self._unanswered = 0
        self._sent = Signal()

    async def run(self) -> None:
        await until_first_ends(self._read(), self._write(), self._keep_alive())

    async def _read(self) -> None:
        service = self._service
        while True:
            data = await self._stream.receive()
            batch = BatchRequest.FromString(data)
            batch.DiscardUnknownFields()  # in the log, a later release would obey them
            share = len(data) // max(1, len(batch.requests))
            for request in batch.requests:
                weight = weight_of(protos.content(request))
                while self._is_backed_up:
                    await self._sent.wait(_KEEPALIVE_SECONDS)
                await service.admission.enter(weight, share, alone=not self._unanswered)
                self._unanswered += weight
                service.tasks.spawn(self._answer(request, weight, share))

    @property
    def _is_backed_up(self) -> bool:
        return self._unanswered >= _WEIGHT_PER_STREAM or self._send_queue.size >= _MAX_UNSENT_BYTES

    async def _answer(self, request: Request, weight: int, size: int) -> None:
        service, kind = self._service, request.WhichOneof("kind")
        result: Message
        if kind is None:
            result = Failure(
                code=Failure.INVALID_REQUEST, message="the request is of no known kind"
            )
        elif service.admission.closed:
            result = Failure(code=Failure.UNAVAILABLE, message="the node is stopping")
        else:
            result = await self._serve(kind, request)
        if self._send_queue.size >= _MAX_UNSENT_BYTES and not isinstance(result, Failure):
            code = Failure.OUTCOME_UNKNOWN if isinstance(result, Outcome) else Failure.UNAVAILABLE
            result = Failure(code=code, message="the client has too many responses left to read")
        field: dict[str, Any] = {_RESPONSE_FIELDS[type(result)]: result}
        response = Response(id=request.id, **field)
        self._send_queue.add(BatchResponse.RESPONSES_FIELD_NUMBER, response.SerializeToString())
        if request.with_turn.end and isinstance(result, Outcome):
            await self._serve_turn(request, RequestContext.lasting(0))
        self._unanswered -= weight
        service.admission.leave(weight, size)

    async def _serve(self, kind: str, request: Request) -> Message:
        ctx = RequestContext.lasting(min(request.patience_ms, _MAX_PATIENCE_MS) / 1000)
        if request.HasField("with_turn") and not request.with_turn.end:
            answer = await self._serve_turn(request, ctx)
            # A turn is only a hint, so any other refusal lets the request go on without it.
            if isinstance(answer, Failure) and answer.code == Failure.UNAVAILABLE:
                return answer
        content, space = getattr(request, kind), request.space or USER
        return await self._service.gateway.serve(kind, content, ctx, space, self._caller)

    def _serve_turn(self, request: Request, ctx: RequestContext) -> Awaitable[Message]:
        return self._service.gateway.serve("turn", request.with_turn, ctx, USER, self._caller)

    async def _write(self) -> None:
        edition = 0
        while True:
            responses = await self._send_queue.take()
            header, edition = self._service.header(edition)
            await self._stream.send(header + responses)
            self._sent.notify()

    async def _keep_alive(self) -> None:
        while True:
            if not (self._unanswered or self._send_queue.size):
                self._caller()  # ends the stream of a user who has been removed
            self._send_queue.request_send()
            await asyncio.sleep(_KEEPALIVE_SECONDS)
