"""What only a scan can tell: how far feeds have come, and how many sagas are in each state."""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from google.protobuf.message import DecodeError

from kvstore.client.records import under
from kvstore.protocol import keyspace, scan_pages
from kvstore.saga.record import RECORDS, State
from kvstore.server.node import Node
from kvstore.tasks import Tasks
from kvstore.v1.kv_pb2 import ScanRequest
from kvstore.v1.records_pb2 import FeedPosition
from txn.context import RequestContext
from txn.errors import Refused
from txn.spans import Span

T = TypeVar("T")

_PAGE_ROWS = 500
_REST_FACTOR = 30
"""A scan is not repeated for this many times as long as it took."""


class Recurring(Generic[T]):
    """Something that is worked out only when it is asked for, and not too often."""

    def __init__(
        self, tasks: Tasks, work: Callable[[], Awaitable[T]], rest: float, rest_factor: float = 0
    ) -> None:
        self._tasks = tasks
        self._work = work
        self._rest, self._rest_factor = rest, rest_factor
        self._due = 0.0
        self._task: asyncio.Task[None] | None = None
        self._last: T | None = None

    async def get(self, patience: float = 0.5) -> T | None:
        """The latest result. None if there is none yet, or the last try has failed."""
        if self._task is None and asyncio.get_running_loop().time() >= self._due:
            self._task = self._tasks.spawn(self._renew())
        if self._task is not None:
            await asyncio.wait([self._task], timeout=patience)
        return self._last

    async def _renew(self) -> None:
        now = asyncio.get_running_loop().time
        began = now()
        try:
            self._last = await self._work()
            self._due = now() + max(self._rest, self._rest_factor * (now() - began))
        except Refused:
            self._last, self._due = None, now() + self._rest
        self._task = None


class ClusterMetrics:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.feeds = Recurring(node.tasks, self._feeds, 1)
        self.sagas = Recurring(node.tasks, self._sagas, 1, _REST_FACTOR)

    async def _feeds(self) -> dict[bytes, FeedPosition]:
        found = {}
        async for name, value, version, _ in self._scan(keyspace.NAMED_FEEDS):
            with suppress(DecodeError):
                found[name] = position = FeedPosition.FromString(value)
                position.version = position.version or version
        return found

    async def _sagas(self) -> dict[str, Counter[State]]:
        counts: dict[str, Counter[State]] = {}
        async for key, value, _, _ in self._scan(under(RECORDS)):
            type = key.split(b"\0")[1].decode(errors="replace")
            with suppress(ValueError, LookupError, TypeError, RecursionError):  # clients write them
                state = State(json.loads(value)["state"])
                counts.setdefault(type, Counter())[state] += 1
        return counts

    async def _scan(self, span: Span) -> AsyncIterator[scan_pages.Row]:
        request = ScanRequest(span=keyspace.outer_span(span).message(), limit=_PAGE_ROWS)
        while True:
            page = await self._node.parts.gateway.run(
                "scan", request, RequestContext.lasting(1), span.start[:1]
            )
            for row in scan_pages.rows_of(page):
                yield row
            if not page.HasField("rest"):
                return
            await asyncio.sleep(0)
            request = ScanRequest(span=page.rest, limit=_PAGE_ROWS)
