"""Lets the plain gRPC calls of different callers share a log entry or a quorum round.

grpcio hands calls over one by one, about as fast as a node finishes them, so even a long queue of
calls would form no batch. While calls overlap, each therefore waits for those that follow it
closely. A call that has the node to itself does not wait.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")

_GAP_SECONDS = 0.002
"""The waiting calls go on when no other has come for this long."""
_MOST_GAPS = 6


class Gathering:
    def __init__(self) -> None:
        self._unanswered = 0
        self._waiting: list[asyncio.Future[None]] = []

    async def run(self, call: Callable[[], Awaitable[T]]) -> T:
        self._unanswered += 1
        try:
            if self._unanswered > 1:
                loop = asyncio.get_running_loop()
                if not self._waiting:
                    loop.call_later(_GAP_SECONDS, self._end_gap, 1, 1)
                self._waiting.append(released := loop.create_future())
                await released
            return await call()
        finally:
            self._unanswered -= 1

    def _end_gap(self, gaps: int, calls_before: int) -> None:
        if (calls := len(self._waiting)) > calls_before and gaps < _MOST_GAPS:
            asyncio.get_running_loop().call_later(_GAP_SECONDS, self._end_gap, gaps + 1, calls)
            return
        waiting, self._waiting = self._waiting, []
        for released in waiting:
            if not released.cancelled():
                released.set_result(None)
