"""The plain calls of the public API, and the admin API. Failures become gRPC status codes."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from grpc import StatusCode

from kvstore.net.streams import Disconnected
from kvstore.server.admission import weight_of
from kvstore.server.node import Node
from kvstore.v1.admin_pb2 import (
    AddNodeRequest,
    MergeRequest,
    NodeRequest,
    SplitRequest,
    StatusRequest,
    TransactionsRequest,
    TransferRequest,
    VerifyRequest,
)
from kvstore.v1.kv_pb2 import (
    BeginRequest,
    GetRequest,
    HistoryRequest,
    PreparedRequest,
    ScanRequest,
    WatchRequest,
)
from txn.coordinator import Errand
from txn.errors import Refused
from txn.v1.data_pb2 import Failure, Outcome, Write

STATUS_CODES = {
    Failure.CONFLICT: StatusCode.ABORTED,
    Failure.CONDITION_FAILED: StatusCode.FAILED_PRECONDITION,
    Failure.INVALID_REQUEST: StatusCode.INVALID_ARGUMENT,
    Failure.UNAVAILABLE: StatusCode.UNAVAILABLE,
    Failure.OUTCOME_UNKNOWN: StatusCode.UNKNOWN,
    Failure.HISTORY_EXPIRED: StatusCode.OUT_OF_RANGE,
    Failure.IDENTITY_EXPIRED: StatusCode.UNKNOWN,
    Failure.WITHDRAWN: StatusCode.CANCELLED,
    Failure.STORAGE_FULL: StatusCode.RESOURCE_EXHAUSTED,
}
_MAX_PATIENCE_SECONDS = 10.0
_MAX_WAITING_BYTES = 64 << 20

Context = grpc.aio.ServicerContext[bytes, bytes]
_Serve = Callable[[Any, Errand], Awaitable[Message]]


class UnaryDoor:
    def __init__(self, node: Node) -> None:
        self._node = node

    def handlers(self) -> dict[str, Any]:
        return {
            "/kvstore.v1.KV/Begin": self._unary(BeginRequest, self._gateway("begin")),
            "/kvstore.v1.KV/Get": self._unary(GetRequest, self._gateway("get")),
            "/kvstore.v1.KV/Commit": self._unary(Write, self._gateway("commit")),
            "/kvstore.v1.KV/Resolve": self._unary(Write, self._gateway("resolve")),
            "/kvstore.v1.KV/Prepared": self._unary(PreparedRequest, self._gateway("prepared")),
            "/kvstore.v1.KV/Scan": grpc.unary_stream_rpc_method_handler(self._scan),
            "/kvstore.v1.KV/History": grpc.unary_stream_rpc_method_handler(self._history),
            "/kvstore.v1.KV/Watch": grpc.unary_stream_rpc_method_handler(self._watch),
            "/kvstore.v1.Admin/Status": self._unary(StatusRequest, self._admin("status")),
            "/kvstore.v1.Admin/Transfer": self._unary(TransferRequest, self._admin("transfer")),
            "/kvstore.v1.Admin/Verify": self._unary(VerifyRequest, self._admin("verify")),
            "/kvstore.v1.Admin/Split": self._unary(SplitRequest, self._admin("split")),
            "/kvstore.v1.Admin/Merge": self._unary(MergeRequest, self._admin("merge")),
            "/kvstore.v1.Admin/AddNode": self._unary(AddNodeRequest, self._staffing("add_node")),
            "/kvstore.v1.Admin/DrainNode": self._unary(NodeRequest, self._staffing("drain_node")),
            "/kvstore.v1.Admin/RemoveNode": self._unary(NodeRequest, self._staffing("remove_node")),
            "/kvstore.v1.Admin/Transactions": self._unary(
                TransactionsRequest, self._admin("transactions")
            ),
        }

    # These are looked up at each call, because the node has none of them until it has started.
    def _gateway(self, kind: str) -> _Serve:
        return lambda request, errand: self._node.gateway.serve(kind, request, errand)

    def _admin(self, name: str) -> _Serve:
        return lambda request, errand: getattr(self._node.admin, name)(request, errand)

    def _staffing(self, name: str) -> _Serve:
        return lambda request, errand: getattr(self._node.staffing, name)(request, errand)

    def _unary(self, request_type: type[Message], serve: _Serve) -> Any:
        async def handle(data: bytes, context: Context) -> bytes:
            request = await _parse(request_type, data, context)
            response: Message = await self._run(serve, request, len(data), context)
            return response.SerializeToString()

        return grpc.unary_unary_rpc_method_handler(handle)

    async def _scan(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        request = await _parse(ScanRequest, data, context)
        limit, reverse = request.limit, request.reverse
        while True:
            page = await self._run(self._gateway("scan"), request, len(data), context)
            yield page.SerializeToString()
            if not page.HasField("rest") or 0 < limit <= len(page.entries):
                return
            limit = limit and limit - len(page.entries)
            request = ScanRequest(span=page.rest, at=page.version, limit=limit, reverse=reverse)

    async def _history(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        request = await _parse(HistoryRequest, data, context)
        while True:
            page = await self._run(self._gateway("history"), request, len(data), context)
            yield page.SerializeToString()
            if not page.next:
                return
            request.at = page.next

    async def _watch(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        request = await _parse(WatchRequest, data, context)
        while True:
            page = await self._run(self._gateway("watch"), request, len(data), context)
            yield page.SerializeToString()
            request.after, request.resume_key = page.through, page.resume_key
            request.eager = bool(page.changes)

    async def _run(self, serve: _Serve, request: Message, size: int, context: Context) -> Any:
        node = self._node
        if not node.is_serving or node.admission.closed:
            await context.abort(StatusCode.UNAVAILABLE, f"node {node.id} is starting or stopping")
        # Give up a little before the caller does, so that it learns why.
        patience = min(0.9 * (context.time_remaining() or 1e9), _MAX_PATIENCE_SECONDS)
        errand = Errand.lasting(patience)

        if node.admission.waiting_bytes > _MAX_WAITING_BYTES:
            await context.abort(StatusCode.UNAVAILABLE, f"node {node.id} is overloaded")
        # Until it is admitted, a caller that gives up takes its request along.
        await node.admission.enter(weight := weight_of(request), size)

        async def admitted() -> Message:
            try:
                return await serve(request, errand)
            except Refused as refusal:
                return refusal.failure
            finally:
                node.admission.leave(weight, size)

        try:
            result = await node.run_to_end(admitted())
        except Disconnected:
            result = Failure(code=Failure.OUTCOME_UNKNOWN, message=f"node {node.id} has stopped")
        if isinstance(result, Outcome) and result.HasField("failure"):
            result = result.failure
        if isinstance(result, Failure):
            await context.abort(STATUS_CODES[result.code], result.message)
        return result


async def _parse(request_type: type[Message], data: bytes, context: Context) -> Any:
    try:
        request = request_type.FromString(data)
    except DecodeError:
        name = request_type.DESCRIPTOR.full_name
        await context.abort(StatusCode.INVALID_ARGUMENT, f"the request is not a {name}")
    request.DiscardUnknownFields()
    return request
