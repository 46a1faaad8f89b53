"""A watch is only a position. It asks any node for what comes next, again and again."""

import asyncio
from collections import deque
from collections.abc import Generator
from itertools import groupby
from operator import attrgetter
from typing import Any, Self

from kvstore.client.transport.session import Session
from kvstore.client.values import Change, Commit
from kvstore.errors import Error, Unavailable
from kvstore.protocol.keyspace import USER
from kvstore.v1.kv_pb2 import Request, WatchRequest
from txn.spans import Span


class Watch:
    """An endless async iterator of commits. After an error it can be used again."""

    def __init__(
        self,
        session: Session,
        span: Span,
        after: int,
        timeout: float | None,
        space: bytes = USER,
        *,
        is_awaited: bool = False,
    ) -> None:
        """With `is_awaited`, it starts when the caller awaits it, and not by itself."""
        self._session = session
        self._timeout = session.timeout(timeout)
        self._space = space
        self._next = WatchRequest(span=span.message(), after=after)
        self._unfinished: list[Change] = []  # of a version that is too big for one response
        self.ready: deque[Commit] = deque()
        """Fetched, and not yet handed out."""
        self._is_closed = False
        self._failure: Error | None = None
        """Why it did not start when it was asked for. Its first use raises this."""
        # "Now" is when it was asked for: this client's next write must not slip in before.
        self._starting = None
        if not (after or is_awaited):
            self._starting = session.spawn(self._start_early(), ahead_of_writes=True)

    @property
    def position(self) -> int:
        """A watch `after` this would go on from here. Zero until it has started."""
        return self.ready[0].version - 1 if self.ready else self._next.after

    async def __aenter__(self) -> Self:
        if self._starting is not None and not self._starting.done():
            await asyncio.wait([self._starting])
            self._starting = None
        if (failure := self._failure) is not None:
            self._failure = None  # the caller now knows of the gap, so its next use starts anew
            raise failure
        if not self._next.after:
            await self._start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Commit:
        while not self._is_closed:
            if self.ready:
                return self.ready.popleft()
            await self.fetch()
        raise StopAsyncIteration

    async def close(self) -> None:
        """Ends the iteration. The cluster holds nothing for a watch, so this is optional."""
        self._is_closed = True

    aclose = close

    async def poll(self) -> list[Commit]:
        """The commits that are there within a second or so. There may be none."""
        if not self.ready:
            await self.fetch()
        commits = list(self.ready)
        self.ready.clear()
        return commits

    async def fetch(self) -> None:
        """Adds the next page to `ready`. If it is interrupted, it adds all of the page or none."""
        await self
        request = Request(space=self._space, watch=self._next)
        deadline = self._session.deadline(self._timeout)
        page = (await self._session.send_read(self._next.span.start, request, deadline)).watch
        commits, unfinished = [], self._unfinished.copy()
        if unfinished and page.through > self._next.after:
            commits.append(Commit(self._next.after + 1, unfinished))
            unfinished = []
        for version, rows in groupby(page.changes[:], attrgetter("version")):
            changes = [
                Change(
                    c.key,
                    c.old if c.HasField("old") else None,
                    c.new if c.HasField("new") else None,
                )
                for c in rows
            ]
            if version > page.through:
                unfinished += changes
            elif commits and commits[-1].version == version:
                commits[-1].changes.extend(changes)
            else:
                commits.append(Commit(version, changes))
        # Under a steady stream, asking whether there is more would only cost a round trip.
        self._next.eager = len(page.changes) > 1
        # Python runs a signal handler only at a call or a loop, so these lines have neither.
        self.ready += commits
        self._unfinished = unfinished
        self._next.after, self._next.resume_key = page.through, page.resume_key

    async def _start_early(self) -> None:
        try:
            await self._start()
        except Error as error:
            self._failure = error
        except asyncio.CancelledError:
            self._failure = Unavailable(
                "the watch had not started when its client wrote or was closed, so it may have "
                "missed changes"
            )
            raise

    async def _start(self) -> None:
        request = Request(space=self._space, watch=self._next)
        page = (await self._session.read(self._next.span.start, request, self._timeout)).watch
        self._next.after = self._next.after or page.through
