"""Bounds the work that a node has taken on. The rest waits, in order of arrival.

The bound is under a second's work, so that under any load heartbeats still flow and a modest client
is still served.
"""

import asyncio
from collections import deque

from google.protobuf.message import Message

from kvstore.v1.kv_pb2 import GetEachRequest, GetRequest, ScanRequest
from txn.v1.data_pb2 import Write

_MAX_WEIGHT = 4096
_MAX_BYTES = 32 << 20
_HEAVIEST = 1024
_PAGE_WEIGHT = 64
_MODEST_WEIGHT = 8
_MODEST_BYTES = 4096


def weight_of(request: Message | None) -> int:
    """Roughly the request's cost, where a request about one key costs 1."""
    if isinstance(request, Write):
        return min(1 + len(request.ops) + 2 * len(request.bundle.keys), _HEAVIEST)
    if isinstance(request, GetRequest | GetEachRequest):
        return min(1 + len(request.keys) // 16, _HEAVIEST)
    return _PAGE_WEIGHT if isinstance(request, ScanRequest) else 1


class Admission:
    def __init__(self) -> None:
        self.weight = 0
        self._bytes = self.waiting_bytes = 0
        self._waiting: deque[tuple[asyncio.Future[None], int, int]] = deque()
        self.closed = False
        """The node is stopping, and turns new requests away."""

    async def enter(self, weight: int, size: int, *, alone: bool = False) -> None:
        """A small request that is `alone` on its stream does not wait. Streams are limited."""
        is_modest = alone and weight <= _MODEST_WEIGHT and size <= _MODEST_BYTES
        if is_modest or (not self._waiting and self._has_room):
            self._count(weight, size)
            return
        admitted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.append((admitted, weight, size))
        self.waiting_bytes += size
        try:
            await admitted
        except asyncio.CancelledError:
            if not admitted.cancelled():
                self.leave(weight, size)
            raise
        finally:
            self.waiting_bytes -= size

    def leave(self, weight: int, size: int) -> None:
        self._count(-weight, -size)
        while self._waiting and self._has_room:
            admitted, weight, size = self._waiting.popleft()
            if not admitted.cancelled():
                self._count(weight, size)
                admitted.set_result(None)

    @property
    def _has_room(self) -> bool:
        return self.weight < _MAX_WEIGHT and self._bytes < _MAX_BYTES

    def _count(self, weight: int, size: int) -> None:
        self.weight += weight
        self._bytes += size
