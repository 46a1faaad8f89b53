"""Reads of one range: by its leader, or at a closed timestamp by any replica.

Requests come with inner keys. Entries go back as the client will see them.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from google.protobuf.message import Message

from kvstore.protocol import keyspace
from kvstore.server.peers.router import Handler
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.kv_pb2 import (
    GetEachRequest,
    GetEachResponse,
    GetRequest,
    GetResponse,
    HistoryRequest,
    HistoryResponse,
    RecheckRequest,
    ScanRequest,
    ScanResponse,
)
from kvstore.v1.peer_pb2 import Changes, ReadChanges
from txn import feed, queues, reads
from txn.context import RequestContext
from txn.errors import Blocked, Overdue, RangeChanged, Refused
from txn.reads import Uncertain, Window
from txn.spans import Span
from txn.store.mvcc import Found
from txn.v1.commands_pb2 import Done
from txn.v1.data_pb2 import Entry

T = TypeVar("T")

_LOCK_GRACE_SECONDS = 0.05
_LOOK_AGAIN_SECONDS = 0.002


class RangeReads:
    def __init__(self, replicas: Replicas, closed: ClosedTime) -> None:
        self._replicas = replicas
        self._closed = closed
        self._node = replicas.env.node
        self._clock = replicas.env.clock
        self._retention = replicas.env.retention

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            GetRequest: self._get,
            GetEachRequest: self._get_each,
            ScanRequest: self._scan,
            HistoryRequest: self._history,
            RecheckRequest: self._recheck,
            ReadChanges: self._changes,
        }

    def horizon(self, now: int) -> int:
        return self._retention.history_horizon(now)

    def closed_here(self, key: bytes) -> int:
        """Zero if this node has no replica to read the key from."""
        replica = self._replicas.at(key)
        return 0 if replica is None or replica.installing else self._closed.of(replica)

    def get_here(self, keys: list[bytes], at: int) -> GetResponse | None:
        """None unless this node's replica is closed at `at`."""
        if replica := self._closed_at(keys[0], at):
            with suppress(RangeChanged):
                return _get_response(*reads.get(replica.machine, keys, Window.exactly(at)), at)
        return None

    def scan_here(self, key: bytes, request: ScanRequest) -> ScanResponse | None:
        if replica := self._closed_at(key, request.at):
            with suppress(RangeChanged):
                return _scan_page(replica, request)
        return None

    def _closed_at(self, key: bytes, at: int) -> Replica | None:
        if not 0 < at <= self.closed_here(key):
            return None
        self._check_kept(at)
        return self._replicas.at(key)

    async def _get(self, key: bytes, request: GetRequest, ctx: RequestContext) -> GetResponse:
        _, leadership = self._replicas.leading(key)
        keys, now = request.keys[:], self._clock.now()
        leadership.range_load.note(keys)
        earlier = [o.clock for o in request.uncertainty.observed[:] if o.node == self._node]
        if not request.at:
            await leadership.confirm_read()
            window = Window.newest(leadership.machine)
        else:
            await self._confirm_read_at(leadership, request.at, keys)
            # What this clock showed before it led these keys says nothing about earlier writes.
            observed = max(min(earlier, default=now), leadership.since)
            window = Window.uncertain(request.at, request.uncertainty.limit, observed)

        def read() -> tuple[list[Found], list[bytes]]:
            nonlocal window
            while True:
                try:
                    return reads.get(leadership.machine, keys, window, hurried=request.hurried)
                except Uncertain as uncertain:
                    self._replicas.env.metrics.uncertainty_restarts += 1
                    # That version has been applied, so nothing can still land below it.
                    window = Window.uncertain(uncertain.timestamp, window.limit, window.observed)

        found, unread = await _past_obstacles(leadership, request.at or now, ctx, read)
        response = _get_response(found, unread, window.at if request.at else 0)
        if not earlier and request.HasField("uncertainty"):
            response.uncertainty.observed.add(node=self._node, clock=now)
        return response

    async def _get_each(self, key: bytes, request: GetEachRequest, ctx: RequestContext) -> Message:
        _, leadership = self._replicas.leading(key)
        keys, now = request.keys[:], self._clock.now()
        leadership.range_load.note(keys)
        await leadership.confirm_read()
        values, versions, expiries, skipped = await _past_obstacles(
            leadership, now, ctx, lambda: reads.get_each(leadership.machine, keys)
        )
        return GetEachResponse(values=values, versions=versions, expiries=expiries, skipped=skipped)

    async def _scan(self, key: bytes, request: ScanRequest, ctx: RequestContext) -> ScanResponse:
        replica, leadership = self._replicas.leading(key)
        leadership.range_load.note([key])
        await self._confirm_read_at(leadership, request.at)
        return await _past_obstacles(
            leadership, request.at, ctx, lambda: _scan_page(replica, request)
        )

    async def _history(self, key: bytes, request: HistoryRequest, ctx: RequestContext) -> Message:
        _, leadership = self._replicas.leading(key)
        machine, now = leadership.machine, self._clock.now()
        if request.at:
            await self._confirm_read_at(leadership, request.at)
            window = Window.exactly(request.at)
        else:
            await leadership.confirm_read()
            window = Window.newest(machine)
        horizon = self.horizon(now)
        found, next_at = await _past_obstacles(
            leadership,
            request.at or now,
            ctx,
            lambda: reads.history(machine, key, window, horizon),
        )
        return HistoryResponse(entries=_entries(found), next=next_at)

    async def _recheck(self, key: bytes, request: RecheckRequest, ctx: RequestContext) -> Done:
        _, leadership = self._replicas.leading(key)
        machine, at = leadership.machine, request.at
        await self._confirm_read_at(leadership, at)
        await _past_obstacles(
            leadership, at, ctx, lambda: reads.recheck(machine, request.reads, at)
        )
        return Done()

    async def _changes(self, key: bytes, request: ReadChanges, ctx: RequestContext) -> Changes:
        replica, leadership = self._replicas.leading(key)
        machine, span, until = replica.machine, Span.of(request.span), request.until
        if not until:
            return await self._await_change(replica, leadership, request, ctx)
        if request.find_start:
            return await self._find_start(replica, leadership, request, ctx)
        locked = queues.lock_span(span, machine.span)
        if machine.closed(self._closed.promised(replica), locked) < until:
            await self._confirm_read_at(leadership, until)
            try:
                brief = RequestContext(
                    min(ctx.deadline, RequestContext.lasting(_LOCK_GRACE_SECONDS).deadline)
                )
                await _past_obstacles(
                    leadership, until, brief, lambda: reads.wait_for_writers(machine, locked, until)
                )
            except Refused:
                # A lock that stays holds back only what comes after it.
                until = min(until, machine.closed(until, locked))
                if until <= feed.version_before(request.start):
                    raise
        changes, end = feed.read(machine, span, request.start, until, feed.PAGE_BYTES)
        return Changes(changes=changes, end=end)

    async def _find_start(
        self, replica: Replica, leadership: Leadership, request: ReadChanges, ctx: RequestContext
    ) -> Changes:
        span, until = Span.of(request.span), request.until
        await self._confirm_read_at(leadership, until)
        start = await _past_obstacles(
            leadership, until, ctx, lambda: feed.start_of_watch(replica.machine, span, until)
        )
        return Changes(end=feed.moment_after(start))

    async def _await_change(
        self, replica: Replica, leadership: Leadership, request: ReadChanges, ctx: RequestContext
    ) -> Changes:
        machine, span, start = replica.machine, Span.of(request.span), request.start
        while True:
            promised = self._closed.promised(replica)
            closed = machine.closed(promised, queues.lock_span(span, machine.span))
            latest = max(closed, machine.clock)
            _, found = feed.read(machine, span, start, latest, page_bytes=0)
            start = max(start, min(found, feed.moment_after(closed)))
            if (more := found < feed.moment_after(latest)) or ctx.seconds_left <= 0:
                return Changes(end=start, more=more)
            clock = machine.clock
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
            if clock == machine.clock:
                await leadership.progressed.wait(ctx.seconds_left + 0.001)
            leadership.check_serving()

    def _confirm_read_at(
        self, leadership: Leadership, at: int, keys: list[bytes] | None = None
    ) -> Awaitable[None]:
        """Later writes are stamped above `at`, and the round tells every possible successor so."""
        self._clock.observe(at)
        self._check_kept(at)
        return leadership.confirm_read(leadership.proposals.last_write_to(keys))

    def _check_kept(self, at: int) -> None:
        if at < self.horizon(self._clock.now()):
            raise reads.expired(at)


async def _past_obstacles(
    leadership: Leadership, at: int, ctx: RequestContext, read: Callable[[], T]
) -> T:
    while True:
        try:
            reads.check_not_overdue(leadership.machine, at)
            return read()
        except Blocked as blocked:
            await leadership.lock_waits.await_release(blocked.holder, ctx)
        except Overdue:
            await leadership.await_entry(ctx)


def _entries(found: list[Found]) -> list[Entry]:
    return [
        Entry(key=key[1:], value=value, version=version, expires_at=expires_at)
        for key, value, version, expires_at in found
    ]


def _get_response(found: list[Found], unread: list[bytes], version: int) -> GetResponse:
    return GetResponse(entries=_entries(found), unread=[key[1:] for key in unread], version=version)


def _scan_page(replica: Replica, request: ScanRequest) -> ScanResponse:
    span = Span.of(request.span)
    found, rest = reads.scan(replica.machine, span, request.at, request.limit, request.reverse)
    response = ScanResponse(version=request.at)
    if found:
        keys, values, versions, expiries = zip(*found, strict=True)
        response.columns.keys.extend([key[1:] for key in keys])
        response.columns.values.extend(values)
        response.columns.versions.extend(versions)
        response.columns.expiries.extend(expiries)
    if not rest.is_empty:
        response.rest.start, response.rest.end = keyspace.outer_span(rest)
    return response
