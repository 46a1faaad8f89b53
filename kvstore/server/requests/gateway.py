"""The one path of a client's request, whether it came in a batch or as a plain call.

It is checked, given a timestamp, moved into the inner key space, cut along ranges and sent to their
leaders. Any node can do this for any request; a client that picks the leader only saves a hop.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from google.protobuf.message import Message

from kvstore.protocol import keyspace, protos, validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.validation import invalid
from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.nodes import Nodes
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.peers.router import Router, as_refusal
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.requests import permissions
from kvstore.server.requests.permissions import Caller, trusted
from kvstore.server.requests.timestamps import Timestamps
from kvstore.server.requests.turns import TurnService
from kvstore.server.requests.watches import Watches
from kvstore.server.requests.writes import Intake, move_reads_in
from kvstore.text import quote
from kvstore.v1.kv_pb2 import (
    BeginRequest,
    BeginResponse,
    GetEachRequest,
    GetEachResponse,
    GetRequest,
    GetResponse,
    HistoryRequest,
    HistoryResponse,
    PreparedRequest,
    PreparedResponse,
    RecheckRequest,
    RecheckResponse,
    ScanRequest,
    ScanResponse,
    Uncertainty,
    WatchRequest,
    WatchResponse,
)
from kvstore.v1.peer_pb2 import Coordinate
from txn import feed
from txn.context import RequestContext
from txn.coordinator import Coordinator, gather
from txn.errors import RangeChanged, Refused
from txn.plan import anchor_of, cut_reads
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Done, Settle
from txn.v1.data_pb2 import Failure, Outcome, Write

_RANGES_PER_GET = 8
"""With a page from each, this bounds the size of an answer."""


class Gateway:
    def __init__(
        self,
        nodes: Nodes,
        route_table: RouteTable,
        router: Router,
        coordinator: Coordinator,
        clock: NodeClock,
        timestamps: Timestamps,
        intake: Intake,
        reads: RangeReads,
        watches: Watches,
        turns: TurnService,
        metrics: NodeMetrics,
    ) -> None:
        self._nodes, self._node = nodes, nodes.me
        self._metrics = metrics
        self._route_table = route_table
        self._router = router
        self._coordinator = coordinator
        self._clock = clock
        self._timestamps = timestamps
        self._intake = intake
        self._reads = reads
        self._watches = watches
        self._kinds: dict[str, Callable[[Any, RequestContext], Awaitable[Message]]] = {
            "begin": self._begin,
            "get_each": self._get_each,
            "history": self._history,
            "recheck": self._recheck,
            "commit": self._commit,
            "resolve": self._resolve,
            "prepared": self._prepared,
            "turn": turns.ask_leaders,
        }
        self._kinds_with_space: dict[
            str, Callable[[Any, bytes, RequestContext], Awaitable[Message]]
        ] = {
            "get": self._get,
            "scan": self._scan,
            "watch": self._watch,
        }

    async def serve(
        self,
        kind: str,
        request: Message,
        ctx: RequestContext,
        space: bytes = USER,
        caller: Caller = trusted,
    ) -> Message:
        """The response, or a Failure. `request` is used up. This must not be cancelled."""
        began, is_write = self._clock.monotonic(), kind in ("commit", "resolve")
        try:
            if not (rights := caller()).is_unlimited:
                permissions.check(rights, kind, request, space)
            asked = None if is_write or caller is trusted else protos.copy(request)
            nodes, restored_at = self._nodes, self._nodes.restored_at
            response: Message
            if is_write or kind == "begin":  # a leader looks for itself whether a restore is on
                response = await self.run(kind, request, ctx)
            else:
                nodes.check_open(to_restoring=False)
                response = await self.run(kind, request, ctx, space)
                # Much may have happened while it waited.
                nodes.check_open(to_restoring=False)
                if nodes.restored_at != restored_at:
                    raise Refused(Failure.UNAVAILABLE, "a restore has just ended")
                if asked is not None and caller() is not rights:
                    permissions.check(caller(), kind, asked, space)
        except Exception as error:
            response = _explain(as_refusal(error, ctx).failure)
            if ctx.in_doubt and is_write:
                response.code = Failure.OUTCOME_UNKNOWN
        if isinstance(response, Outcome) and response.HasField("failure"):
            _explain(response.failure)
        self._metrics.count(kind, request, response, self._clock.monotonic() - began)
        return response

    def run(
        self, kind: str, request: Message, ctx: RequestContext, space: bytes = USER
    ) -> Awaitable[Any]:
        """For the node's own requests, which nothing is closed to."""
        if kind in self._kinds:
            return self._kinds[kind](request, ctx)
        if space != keyspace.NODES:
            validation.check_space(space)
        return self._kinds_with_space[kind](request, space, ctx)

    async def _begin(self, request: BeginRequest, ctx: RequestContext) -> BeginResponse:
        return BeginResponse(version=await self._timestamps.fresh())

    async def _get(self, request: GetRequest, space: bytes, ctx: RequestContext) -> GetResponse:
        keys = request.keys[:]
        validation.check_keys(keys)
        keys = [space + key for key in keys]
        if request.max_staleness_ns and not request.at and not request.HasField("uncertainty"):
            closed = min(map(self._reads.closed_here, keys), default=0)
            now = self._clock.now()
            if closed >= max(now - request.max_staleness_ns, self._reads.horizon(now), 1):
                request.at = min(closed, now)
        if request.HasField("uncertainty") and not request.at:
            request.at = await self._timestamps.own()
            request.uncertainty.limit = self._clock.upper_bound()
            del request.uncertainty.observed[:]
            request.uncertainty.observed.add(node=self._node, clock=request.at)
        elif request.at or len(keys) != 1:
            request.at = await self._timestamps.reach(request.at)
        while True:
            with suppress(RangeChanged):
                if response := await self._get_everywhere(keys, request, ctx):
                    return response

    async def _get_everywhere(
        self, keys: list[bytes], request: GetRequest, ctx: RequestContext
    ) -> GetResponse | None:
        """If the ranges moved up to different versions, moves `request` up and returns None."""
        by_range: dict[bytes, list[bytes]] = defaultdict(list)
        for key in keys:
            by_range[self._route_table.route_of(key).span.start].append(key)
        shares = list(by_range.values())
        answers = await gather([self._get_share(s, request, ctx) for s in shares[:_RANGES_PER_GET]])
        response = GetResponse(uncertainty=_uncertainty_of(request))
        for answer in answers:
            response.MergeFrom(answer)
        versions = {answer.version for answer in answers}
        request.at = response.version = max(versions, default=request.at)
        if len(versions) > 1:
            request.uncertainty.CopyFrom(response.uncertainty)
            return None
        response.unread.extend([key[1:] for share in shares[_RANGES_PER_GET:] for key in share])
        return response

    async def _get_share(
        self, keys: list[bytes], whole: GetRequest, ctx: RequestContext
    ) -> GetResponse:
        if not whole.HasField("uncertainty") and (answer := self._reads.get_here(keys, whole.at)):
            return answer
        share = GetRequest(
            keys=keys, at=whole.at, uncertainty=_uncertainty_of(whole), hurried=whole.hurried
        )
        if not whole.hurried:
            return await self._router.call(keys[0], share, GetResponse, ctx)
        try:
            return await self._router.call(keys[0], share, GetResponse, RequestContext.lasting(0))
        except Refused:
            return GetResponse(version=whole.at, unread=[key[1:] for key in keys])

    async def _get_each(self, request: GetEachRequest, ctx: RequestContext) -> GetEachResponse:
        validation.check_bundled_keys(keys := request.keys[:])
        inner = GetEachRequest(keys=[USER + key for key in keys])
        return await self._router.call_owner(USER + keys[0], inner, GetEachResponse, ctx)

    async def _scan(self, request: ScanRequest, space: bytes, ctx: RequestContext) -> ScanResponse:
        validation.check_bounds(request.span.start, request.span.end)
        span = keyspace.inner_span(request.span.start, request.span.end, space)
        request.span.start, request.span.end = span
        request.at = await self._timestamps.reach(request.at)
        while not span.is_empty:
            key = (
                self._route_table.route_before(span.end).span.start
                if request.reverse
                else span.start
            )
            with suppress(RangeChanged):
                here = self._reads.scan_here(key, request)
                return here or await self._router.call(key, request, ScanResponse, ctx)
        return ScanResponse(version=request.at)

    async def _watch(
        self, request: WatchRequest, space: bytes, ctx: RequestContext
    ) -> WatchResponse:
        validation.check_bounds(request.span.start, request.span.end)
        validation.check_bounds(request.resume_key, b"")
        span = keyspace.inner_span(request.span.start, request.span.end, space)
        if span.is_empty:
            raise invalid("the span to watch ends before it starts")
        after = await self._timestamps.reach(request.after)
        if not request.after:
            return WatchResponse(through=await self._watches.find_start(span, after, ctx))
        if after < self._nodes.restored_at:
            raise Refused(Failure.HISTORY_EXPIRED, f"version {after} is from before a restore")
        start = feed.moment_after(after) + space + request.resume_key
        return await self._watches.next(span, start, request.eager, ctx)

    async def _history(self, request: HistoryRequest, ctx: RequestContext) -> HistoryResponse:
        validation.check_key(request.key)
        if request.at:
            await self._timestamps.reach(request.at)
        return await self._router.call_owner(USER + request.key, request, HistoryResponse, ctx)

    async def _prepared(self, request: PreparedRequest, ctx: RequestContext) -> PreparedResponse:
        return await self._router.call_owner(keyspace.EXTERNAL, request, PreparedResponse, ctx)

    async def _recheck(self, request: RecheckRequest, ctx: RequestContext) -> RecheckResponse:
        validation.check_reads(request.reads, request.prefixed)
        move_reads_in(request.reads, request.prefixed)
        at = await self._timestamps.reach(request.at)
        if request.reads.version > at:
            raise invalid("`at` is below the version of `reads`")
        while True:
            calls = [
                self._router.call(span.start, RecheckRequest(reads=share, at=at), Done, ctx)
                for span, share in cut_reads(request.reads, self._router.range_of).items()
            ]
            with suppress(RangeChanged):
                await gather(calls)
                return RecheckResponse()

    async def _commit(self, write: Write, ctx: RequestContext) -> Outcome:
        self._intake.admit(write)
        is_empty = _is_empty(write)
        if is_empty or write.HasField("reads"):
            read_at = await self._timestamps.reach(write.reads.version)
        if write.bundle.size:
            await self._timestamps.reach(max(1, *write.bundle.read_at[:]))
            # Its members must not wait for each other's ranges. They can always go singly.
            ctx.deadline = 0
        if is_empty:
            outcome = Outcome(version=read_at)
        elif self._route_table.route_of(anchor := anchor_of(write)).leader == self._node:
            outcome = await self._coordinator.commit(write, ctx)
        else:
            outcome = await self._router.call(anchor, Coordinate(write=write), Outcome, ctx)
        if outcome.failure.code == Failure.IDENTITY_EXPIRED:
            # That is no outcome. It says nothing of a copy that this node has sent before.
            raise Refused.of(outcome.failure)
        if write.strict and outcome.version:
            await self._clock.wait_until_past(outcome.version)
        return outcome

    async def _resolve(self, write: Write, ctx: RequestContext) -> Outcome:
        if not write.nonce or _is_empty(write):
            raise invalid("only a write with operations and an identity can be resolved")
        self._intake.admit(write)
        failure = Failure(code=Failure.WITHDRAWN, message="the write was withdrawn unapplied")
        settle = Settle(request=identity_of(write), anchor=anchor_of(write), failure=failure)
        outcome = await self._router.call_owner(settle.anchor, settle, Outcome, ctx)
        if write.strict and outcome.version:
            await self._clock.wait_until_past(outcome.version)
        return outcome


def _uncertainty_of(request: GetRequest) -> Uncertainty | None:
    return request.uncertainty if request.HasField("uncertainty") else None


def _is_empty(write: Write) -> bool:
    return not (write.ops or write.HasField("bundle"))


def _explain(failure: Failure) -> Failure:
    if failure.key:
        failure.space, failure.key = failure.key[:1], failure.key[1:]
        if failure.space == USER:
            failure.ClearField("space")
            failure.message = f"key {quote(failure.key)}: {failure.message}"
    return failure
