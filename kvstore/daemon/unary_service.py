"""The plain calls of the public API, and the admin API. Failures become gRPC status codes."""

from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode

from kvstore.daemon import response_size
from kvstore.daemon.gathering import Gathering
from kvstore.daemon.guard import Context, Guard, refuse
from kvstore.net.streams import Disconnected
from kvstore.protocol import scan_pages
from kvstore.server.node import Node
from kvstore.server.requests import permissions
from kvstore.server.requests.admission import weight_of
from kvstore.server.requests.permissions import Caller
from kvstore.v1 import admin_pb2, kv_pb2
from kvstore.v1.kv_pb2 import GetResponse, HistoryRequest, ScanRequest, WatchRequest
from txn.context import RequestContext
from txn.errors import Refused
from txn.v1.data_pb2 import Failure, Outcome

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
    Failure.PERMISSION_DENIED: StatusCode.PERMISSION_DENIED,
}
_MAX_PATIENCE_SECONDS = 10.0
_MAX_WAITING_BYTES = 64 << 20

_Serve = Callable[[Any, RequestContext, Caller], Awaitable[Message]]


class UnaryService:
    def __init__(self, node: Node, guard: Guard) -> None:
        self._node = node
        self._guard = guard
        self._gathering = Gathering()

    def handlers(self) -> dict[str, Any]:
        kv = kv_pb2.DESCRIPTOR.services_by_name["KV"]
        handlers = {}
        for name in "Begin", "Get", "Commit", "Resolve", "Turn", "Prepared":
            method = kv.methods_by_name[name]
            serve = self._gateway(name.lower())
            serve = self._gathered(serve) if name in ("Get", "Commit") else serve
            handlers[f"/kvstore.v1.KV/{name}"] = self._unary(method, serve)
        for name, pages in ("Scan", self._scan), ("History", self._history), ("Watch", self._watch):
            handlers[f"/kvstore.v1.KV/{name}"] = grpc.unary_stream_rpc_method_handler(pages)
        for method in admin_pb2.DESCRIPTOR.services_by_name["Admin"].methods:
            handler = self._unary(method, self._admin(method.name))
            handlers[f"/kvstore.v1.Admin/{method.name}"] = handler
        return handlers

    def _gateway(self, kind: str) -> _Serve:
        def serve(request: Message, ctx: RequestContext, caller: Caller) -> Awaitable[Message]:
            return self._node.parts.gateway.serve(kind, request, ctx, caller=caller)

        return serve

    def _gathered(self, serve: _Serve) -> _Serve:
        return lambda *arguments: self._gathering.run(partial(serve, *arguments))

    def _admin(self, name: str) -> _Serve:
        def serve(request: Message, ctx: RequestContext, caller: Caller) -> Any:
            permissions.check_admin_call(caller(), request)
            return self._node.parts.admin.calls[name](request, ctx)

        return serve

    def _unary(self, method: Any, serve: _Serve) -> Any:
        request_type = GetMessageClass(method.input_type)

        async def handle(data: bytes, context: Context) -> bytes:
            call, request = await self._begin(request_type, serve, data, context)
            response: Message = await call(request)
            if isinstance(response, GetResponse):
                response_size.fit_get(response)
            return response.SerializeToString()

        return grpc.unary_unary_rpc_method_handler(handle)

    async def _scan(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        call, request = await self._begin(ScanRequest, self._gateway("scan"), data, context)
        limit, reverse = request.limit, request.reverse
        while True:
            page = await call(request)
            for key, value, version, expires_at in scan_pages.rows_of(page):
                page.entries.add(key=key, value=value, version=version, expires_at=expires_at)
            page.ClearField("columns")
            yield page.SerializeToString()
            if not page.HasField("rest") or 0 < limit <= len(page.entries):
                return
            limit = limit and limit - len(page.entries)
            request = ScanRequest(span=page.rest, at=page.version, limit=limit, reverse=reverse)

    async def _history(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        call, request = await self._begin(HistoryRequest, self._gateway("history"), data, context)
        while True:
            page = await call(request)
            for part in response_size.split_history(page):
                yield part.SerializeToString()
            if not page.next:
                return
            request.at = page.next

    async def _watch(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        call, request = await self._begin(WatchRequest, self._gateway("watch"), data, context)
        while True:
            page = await call(request)
            for change in page.changes if request.omit_old else ():
                change.ClearField("old")
            for part in response_size.split_watch(page):
                yield part.SerializeToString()
            request.after, request.resume_key = page.through, page.resume_key
            request.eager = bool(page.changes)

    async def _begin(
        self, request_type: type[Message], serve: _Serve, data: bytes, context: Context
    ) -> tuple[Callable[[Message], Awaitable[Any]], Any]:
        """A function that serves requests for this caller, and the first request."""
        caller = await self._guard.admit_client(context)
        request = await _parse(request_type, data, context)
        return partial(self._run, serve, caller, len(data), context), request

    async def _run(
        self, serve: _Serve, caller: Caller, size: int, context: Context, request: Message
    ) -> Any:
        node = self._node
        try:
            self._guard.check_serving()
        except Refused as refusal:
            await refuse(context, refusal)
        # Give up a little before the caller does, so that it learns why.
        patience = min(0.9 * (context.time_remaining() or 1e9), _MAX_PATIENCE_SECONDS)
        ctx = RequestContext.lasting(patience)

        if node.admission.waiting_bytes > _MAX_WAITING_BYTES:
            await context.abort(StatusCode.UNAVAILABLE, f"node {node.id} is overloaded")
        # Until it is admitted, a caller that gives up takes its request along.
        await node.admission.enter(weight := weight_of(request), size)

        async def admitted() -> Message:
            try:
                return await serve(request, ctx, caller)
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
