"""Answers one request of a watch: the next changes in a span, over all its ranges.

Nothing is kept between requests. A reader that is behind and one that keeps up both read `history`,
so a watch costs a page of memory, and goes on at any node through any change of ranges.

First every range is asked to say when it has a change. Then all are read up to the same version,
which closes them there, and their pages are merged as far as the shortest reaches.
"""

import asyncio
from contextlib import suppress

from kvstore.protocol import keyspace, validation
from kvstore.protocol.validation import invalid
from kvstore.server.peers.nodes import WATCH_START_VERSION
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.retention import Retention
from kvstore.server.requests.timestamps import Timestamps
from kvstore.v1.kv_pb2 import WatchRequest, WatchResponse
from kvstore.v1.peer_pb2 import Changes, ReadChanges
from txn import feed
from txn.clock import SECOND
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import RangeChanged, Refused
from txn.plan import cut_span
from txn.spans import Span
from txn.store.mvcc import in_time_order
from txn.v1.data_pb2 import Change, Failure

_WAIT_SECONDS = 0.7
_MAX_LAG_NS = 3 * SECOND
_RANGES_AT_ONCE = 16
_RESPONSE_BYTES = 2 << 20


class Watches:
    def __init__(self, transport: Transport, timestamps: Timestamps, retention: Retention) -> None:
        self._router = transport.router
        self._clock = transport.clock
        self._nodes = transport.nodes
        self._tasks = transport.tasks
        self._timestamps = timestamps
        self._max_lag_ns = min(_MAX_LAG_NS, retention.history_ns // 4)

    async def watch(
        self, request: WatchRequest, space: bytes, ctx: RequestContext
    ) -> WatchResponse:
        validation.check_bounds(request.span.start, request.span.end)
        validation.check_bounds(request.resume_key, b"")
        span = keyspace.inner_span(request.span.start, request.span.end, space)
        if span.is_empty:
            raise invalid("the span to watch ends before it starts")
        after = await self._timestamps.reach(request.after)
        if not request.after:
            return WatchResponse(through=await self._find_start(span, after, ctx))
        if after < self._nodes.restored_at:
            raise Refused(Failure.HISTORY_EXPIRED, f"version {after} is from before a restore")
        start = feed.moment_after(after) + space + request.resume_key
        return await self._next(span, start, request.eager, ctx)

    async def _find_start(self, span: Span, now: int, ctx: RequestContext) -> int:
        """The version after which a watch "from now" starts. Nothing more commits at or below it.

        A leader's clock can be behind, so each range is closed at `now`. A prepared transaction
        will commit at the version of its prepare, so the watch starts below any in its span.
        """
        while True:
            with suppress(RangeChanged):
                starts = [self._start_in(piece, now, ctx) for piece in self._pieces(span)]
                return min(await gather(starts))

    async def _start_in(self, piece: Span, now: int, ctx: RequestContext) -> int:
        # Without `find_start`, a leader waits for a prepared transaction, and then names it.
        request = ReadChanges(span=piece.message(), start=feed.moment_after(now), until=now)
        request.find_start = self._nodes.version >= WATCH_START_VERSION
        answer = await self._router.call(piece.start, request, Changes, ctx)
        return feed.version_before(answer.end)

    async def _next(
        self, span: Span, start: bytes, eager: bool, ctx: RequestContext
    ) -> WatchResponse:
        if not eager:
            quiet_until = await self._await_change(span, start, ctx)
            # A range whose closed timestamp stands still must be asked, or it could hide an outage.
            lag = self._clock.now() - feed.version_before(quiet_until or start)
            if quiet_until and lag < self._max_lag_ns:
                return _response([], quiet_until)
            start = quiet_until or start
        while True:
            with suppress(RangeChanged):
                return _response(*await self._read(span, start, ctx))

    async def _await_change(self, span: Span, start: bytes, ctx: RequestContext) -> bytes | None:
        """None if there may be one. Otherwise, the moment before which there is none."""
        waiting = RequestContext.lasting(min(_WAIT_SECONDS, 0.7 * ctx.seconds_left))
        pieces, ends = self._pieces(span), []
        outcome: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()

        async def ask(piece: Span) -> None:
            answer = Changes(more=True)
            with suppress(Refused, RangeChanged):
                request = ReadChanges(span=piece.message(), start=start)
                answer = await self._router.call(piece.start, request, Changes, waiting)
            ends.append(answer.end)
            if not outcome.done() and (answer.more or len(ends) == len(pieces)):
                outcome.set_result(None if answer.more else min(ends))

        for piece in pieces:
            self._tasks.spawn(ask(piece))
        return await outcome

    async def _read(
        self, span: Span, start: bytes, ctx: RequestContext
    ) -> tuple[list[Change], bytes]:
        pieces, until = self._pieces(span), self._clock.now()
        changes: list[Change] = []
        end = max(start, feed.moment_after(until))
        for first in range(0, len(pieces), _RANGES_AT_ONCE):
            some = pieces[first : first + _RANGES_AT_ONCE]
            requests = [ReadChanges(span=p.message(), start=start, until=until) for p in some]
            calls = [self._router.call(r.span.start, r, Changes, ctx) for r in requests]
            for page in await gather(calls):
                changes += page.changes
                end = min(end, page.end)
            changes, end = _trim(changes, end)
        return changes, end

    def _pieces(self, span: Span) -> list[Span]:
        return [piece for _, piece in cut_span(span, self._router.range_of)]


def _trim(changes: list[Change], end: bytes) -> tuple[list[Change], bytes]:
    """Sort the changes, and keep those before `end` that fit: whole versions, if possible."""
    ordered = sorted((in_time_order(change.version, change.key), change) for change in changes)
    room = _RESPONSE_BYTES
    for moment, change in ordered:
        if room <= 0:
            end = min(end, moment)
            break
        room -= change.ByteSize()
    if ordered and ordered[0][0] < end[:8]:
        end = end[:8]
    return [change for moment, change in ordered if moment < end], end


def _response(changes: list[Change], end: bytes) -> WatchResponse:
    for change in changes:
        change.key = change.key[1:]
    return WatchResponse(changes=changes, through=feed.version_before(end), resume_key=end[9:])
