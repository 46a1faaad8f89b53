"""Bounds the requests that a node works on at once. The others wait their turn, in order."""

import asyncio
from collections import deque

_MAX_REQUESTS = 4096
_MAX_BYTES = 48 << 20


class Admission:
    def __init__(self) -> None:
        self.requests = 0
        self._bytes = 0
        self._waiting: deque[tuple[asyncio.Future[None], int, int]] = deque()
        self.closed = False
        """The node is stopping, and turns new requests away."""

    async def enter(self, requests: int, size: int) -> None:
        if not self._waiting and self._has_room:
            self._count(requests, size)
            return
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.append((turn, requests, size))
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.leave(requests, size)
            raise

    def leave(self, requests: int, size: int) -> None:
        self._count(-requests, -size)
        while self._waiting and self._has_room:
            turn, requests, size = self._waiting.popleft()
            if not turn.cancelled():
                self._count(requests, size)
                turn.set_result(None)

    @property
    def _has_room(self) -> bool:
        return self.requests < _MAX_REQUESTS and self._bytes < _MAX_BYTES

    def _count(self, requests: int, size: int) -> None:
        self.requests += requests
        self._bytes += size
