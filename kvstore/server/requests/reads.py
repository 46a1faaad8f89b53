"""A client's read: it is given a timestamp, cut along ranges and sent to their leaders.

A piece is read from this node's own replica instead, if that is closed at the timestamp.
"""

from collections import defaultdict
from contextlib import suppress

from kvstore.protocol import keyspace, validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.validation import invalid
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.requests.timestamps import Timestamps
from kvstore.server.requests.writes import move_reads_in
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
)
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import RangeChanged, Refused
from txn.plan import cut_reads
from txn.v1.commands_pb2 import Done

_RANGES_PER_GET = 8
"""Each range gives one page at most, so this bounds the size of an answer."""


class ClientReads:
    def __init__(self, transport: Transport, timestamps: Timestamps, local: RangeReads) -> None:
        self._node = transport.nodes.me
        self._clock = transport.clock
        self._route_table = transport.route_table
        self._router = transport.router
        self._timestamps = timestamps
        self._local = local

    async def begin(self, request: BeginRequest, ctx: RequestContext) -> BeginResponse:
        return BeginResponse(version=await self._timestamps.fresh())

    async def get(self, request: GetRequest, space: bytes, ctx: RequestContext) -> GetResponse:
        keys = request.keys[:]
        validation.check_keys(keys)
        keys = [space + key for key in keys]
        if request.max_staleness_ns and not request.at and not request.HasField("uncertainty"):
            closed = min(map(self._local.closed_here, keys), default=0)
            now = self._clock.now()
            if closed >= max(now - request.max_staleness_ns, self._local.horizon(now), 1):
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
        if not whole.HasField("uncertainty") and (answer := self._local.get_here(keys, whole.at)):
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

    async def get_each(self, request: GetEachRequest, ctx: RequestContext) -> GetEachResponse:
        validation.check_bundled_keys(keys := request.keys[:])
        inner = GetEachRequest(keys=[USER + key for key in keys])
        return await self._router.call_owner(USER + keys[0], inner, GetEachResponse, ctx)

    async def scan(self, request: ScanRequest, space: bytes, ctx: RequestContext) -> ScanResponse:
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
                here = self._local.scan_here(key, request)
                return here or await self._router.call(key, request, ScanResponse, ctx)
        return ScanResponse(version=request.at)

    async def history(self, request: HistoryRequest, ctx: RequestContext) -> HistoryResponse:
        validation.check_key(request.key)
        if request.at:
            await self._timestamps.reach(request.at)
        return await self._router.call_owner(USER + request.key, request, HistoryResponse, ctx)

    async def prepared(self, request: PreparedRequest, ctx: RequestContext) -> PreparedResponse:
        return await self._router.call_owner(keyspace.EXTERNAL, request, PreparedResponse, ctx)

    async def recheck(self, request: RecheckRequest, ctx: RequestContext) -> RecheckResponse:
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


def _uncertainty_of(request: GetRequest) -> Uncertainty | None:
    return request.uncertainty if request.HasField("uncertainty") else None
