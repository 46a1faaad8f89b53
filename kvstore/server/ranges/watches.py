"""What a range's leader does for a watch: it waits for the next change, and reads the changes.

A waiting watch is woken by each entry that the range applies, and then looks at its span again.
"""

import asyncio

from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.peer_pb2 import Changes, ReadChanges
from txn import feed, queues, reads
from txn.context import RequestContext
from txn.errors import Refused
from txn.spans import Span

_LOCK_GRACE_SECONDS = 0.05
_LOOK_AGAIN_SECONDS = 0.002


class RangeWatches:
    def __init__(self, replicas: Replicas, closed: ClosedTime) -> None:
        self._replicas = replicas
        self._closed = closed

    async def read_changes(self, key: bytes, request: ReadChanges, ctx: RequestContext) -> Changes:
        replica, leadership = self._replicas.leading(key)
        machine, span, until = replica.machine, Span.of(request.span), request.until
        if not until:
            return await self._await_change(replica, leadership, request, ctx)
        if request.find_start:
            return await self._find_start(replica, leadership, request, ctx)
        locked = queues.lock_span(span, machine.span)
        if machine.closed(self._closed.promised(replica), locked) < until:
            await leadership.confirm_read_at(until)
            try:
                brief = RequestContext(
                    min(ctx.deadline, RequestContext.lasting(_LOCK_GRACE_SECONDS).deadline)
                )
                await leadership.read_unblocked(
                    until, brief, lambda: reads.wait_for_writers(machine, locked, until)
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
        await leadership.confirm_read_at(until)
        start = await leadership.read_unblocked(
            until, ctx, lambda: feed.start_of_watch(replica.machine, span, until)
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
