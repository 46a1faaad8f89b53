"""Carries a request to the leader of its key, on this node or another, and answers such calls."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from google.protobuf.message import Message

from kvstore.errors import NodeError
from kvstore.protocol import protos
from kvstore.server.peers.link import Link
from kvstore.server.peers.nodes import RELAYING_VERSION
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.route_table import Route, RouteTable
from kvstore.tasks import Tasks
from kvstore.v1 import peer_pb2
from kvstore.v1.peer_pb2 import Answer, AwaitRelease, Call, Envelope, LookUpRange, RangeInfo
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused, unavailable
from txn.spans import Span
from txn.v1.commands_pb2 import Done
from txn.v1.data_pb2 import Failure

M = TypeVar("M", bound=Message)
Handler = Callable[[bytes, Any, RequestContext], Awaitable[Any]]

_CALL_FIELDS = protos.fields_by_type(Call)
_ANSWER_FIELDS = protos.fields_by_type(Answer)
_RETRY_SECONDS = 0.03
_LOOKUP_SECONDS = 0.2

log = logging.getLogger(__name__)


class NotLeader(Exception):
    """The request should go elsewhere. Its context says whether it may have had an effect."""


def as_refusal(error: Exception, ctx: RequestContext) -> Refused:
    """A bug fails only its request. If it were fatal, resends would stop one node after another."""
    if isinstance(error, Refused):
        return error
    if isinstance(error, NodeError):
        raise error
    log.error("a request failed unexpectedly", exc_info=error)
    ctx.in_doubt = True
    return unavailable(f"an internal error, {error!r}; see the nodes' logs")


class Router:
    def __init__(self, route_table: RouteTable, peers: Peers, tasks: Tasks) -> None:
        self._route_table = route_table
        self._peers = peers
        self._tasks = tasks
        self.handlers: dict[type[Message], Handler] = {}
        """What this node does with each type of request."""

    def range_of(self, key: bytes) -> Span:
        return self._route_table.route_of(key).span

    async def call(self, key: bytes, request: Message, answer: type[M], ctx: RequestContext) -> M:
        """Keeps trying until the request's deadline."""
        while True:
            try:
                result: M = await self._send(
                    self._route_table.route_of(key).leader, key, request, ctx
                )
            except NotLeader:
                await self._pause(key, ctx)
            except RangeChanged:
                await self._pause(key, ctx, is_changing=True)
                raise
            else:
                return result

    async def call_owner(
        self, key: bytes, request: Message, answer: type[M], ctx: RequestContext
    ) -> M:
        while True:
            try:
                return await self.call(key, request, answer, ctx)
            except RangeChanged:
                pass

    async def call_node(
        self, node: int, request: Message, answer: type[M], ctx: RequestContext
    ) -> M:
        try:
            result: M = await self._send(node, b"", request, ctx)
        except NotLeader:
            raise unavailable(f"node {node} cannot be reached") from None
        except RangeChanged:
            raise unavailable("the range has changed meanwhile") from None
        return result

    async def await_release(self, key: bytes, txn_id: bytes, ctx: RequestContext) -> None:
        await self.call(key, AwaitRelease(txn_id=txn_id), Done, RequestContext(ctx.deadline))

    def on_call(self, link: Link, call: Call) -> None:
        self._tasks.spawn(self._answer(link, call))

    def _send(self, node: int, key: bytes, request: Message, ctx: RequestContext) -> Awaitable[Any]:
        if node == self._peers.me:
            return self.handlers[type(request)](key, request, ctx)
        if not self._peers.is_up(node):
            raise NotLeader
        return self._forward(self._peers.links[node], key, request, ctx)

    async def _forward(self, link: Link, key: bytes, request: Message, ctx: RequestContext) -> Any:
        field: dict[str, Any] = {_CALL_FIELDS[type(request)]: request}
        patience_ms = max(0, int(ctx.seconds_left * 1000))
        answer = await link.call(Call(key=key, patience_ms=patience_ms, **field))
        ctx.in_doubt |= answer is None or answer.in_doubt
        match result := answer and protos.content(answer):
            case None | peer_pb2.NotLeader():
                raise NotLeader
            case peer_pb2.RangeChanged():
                raise RangeChanged
            case Failure():
                raise Refused.of(result)
        return result

    async def _answer(self, link: Link, call: Call) -> None:
        request, ctx = protos.content(call), RequestContext.lasting(call.patience_ms / 1000)
        try:
            if type(request) not in self.handlers:
                raise unavailable(f"node {self._peers.me} runs an older release")
            result = await self.handlers[type(request)](call.key, request, ctx)
        except NotLeader:
            result = peer_pb2.NotLeader()
        except RangeChanged:
            result = peer_pb2.RangeChanged()
        except Exception as error:
            result = as_refusal(error, ctx).failure
        field = {_ANSWER_FIELDS[type(result)]: result}
        answer = Answer(id=call.id, in_doubt=ctx.in_doubt, **field)
        link.send(Envelope.ANSWERS_FIELD_NUMBER, answer)

    async def _pause(self, key: bytes, ctx: RequestContext, *, is_changing: bool = False) -> None:
        route, now = self._route_table.route_of(key), asyncio.get_running_loop().time()
        if now - route.looked_up_at > _LOOKUP_SECONDS:
            route.looked_up_at = now
            holders = {route.leader, *route.descriptor.replicas}
            for node in sorted(filter(self._peers.is_up, holders)) or self._peers.links:
                self._tasks.spawn(self._look_up(node, key))
        if ctx.seconds_left > 0:
            await self._route_table.changed.wait(_RETRY_SECONDS)
        elif is_changing:
            raise unavailable(f"range {route.id} is being split or merged")
        else:
            raise unavailable(self._why_no_leader(route))

    def _why_no_leader(self, route: Route) -> str:
        peers, nodes = self._peers, ", ".join(map(str, sorted(route.descriptor.replicas)))
        message = (
            f"range {route.id} has no leader that node {peers.me} can reach; a majority of nodes "
            f"{nodes} must be up"
        )
        is_unreachable = route.leader and not peers.is_up(route.leader)
        if is_unreachable and peers.nodes.version < RELAYING_VERSION:
            message += ", and calls go round a broken link only once every node has been upgraded"
        return message

    async def _look_up(self, node: int, key: bytes) -> None:
        with suppress(Refused):
            info = await self.call_node(
                node, LookUpRange(key=key), RangeInfo, RequestContext.lasting(0)
            )
            if not info.leader:
                info.term = 0  # it may be cut off, so keep the leader that is known here
            self._route_table.learn(info)
