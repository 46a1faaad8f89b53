"""One stream of batches to one node."""

import asyncio
import enum
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import closing
from typing import NamedTuple

from google.protobuf.message import DecodeError

from kvstore.net.send_queue import SendQueue
from kvstore.net.streams import BATCH, Dialled, Disconnected, Network, Stream
from kvstore.protocol import protos
from kvstore.tasks import until_first_ends
from kvstore.v1.kv_pb2 import BatchRequest, BatchResponse, Request, Response, Topology

_WINDOW_REQUESTS = 1024
_WINDOW_BYTES = 16 << 20
_CHECK_SECONDS = 0.1
SILENCE_SECONDS = 2
_SILENT_CHECKS = round(SILENCE_SECONDS / _CHECK_SECONDS)
"""Counted, not timed, so that a stall of the client's own loop is not blamed on the node."""
REDIAL_SECONDS = 0.1
REPLY_GRACE_SECONDS = 0.05


class NoResponse(enum.Enum):
    NOT_SENT = enum.auto()
    LOST = enum.auto()


Reply = asyncio.Future[Response | NoResponse]


class _Waiting(NamedTuple):
    request: Request
    deadline: float
    reply: Reply


class Connection(ABC):
    """What the pool knows of one node. The blocking client has a subclass of its own."""

    def __init__(self, address: str, on_batch: "OnBatch") -> None:
        self.address = address
        self.is_ready = False
        """The node has spoken on the present stream, and the pool has found it to be ours."""
        self.topology: Topology | None = None
        """The last one that the node has sent on the present stream."""
        self.clock = 0, 0.0
        """The node's clock, and the time here when it was heard."""
        self.has_failed = False
        """Its last stream has ended, and no other is being dialled."""
        self.last_error: Exception | None = None
        """Why the last stream ended, unless a later one has worked."""
        self._on_batch = on_batch
        self._last_id = 0

    @abstractmethod
    def send(self, request: Request, deadline: float) -> Awaitable[Response | NoResponse]:
        """The reply always comes, at the latest just after the deadline."""

    def _encode(self, request: Request, seconds_left: float) -> bytes:
        request.id = self._last_id = self._last_id + 1
        # The node gives up a little before we do, so that we learn that nothing was applied.
        request.patience_ms = 1000 if seconds_left > 1.25 else max(0, int(seconds_left * 800))
        return request.SerializeToString()

    def _decode(self, message: bytes, now: float) -> BatchResponse:
        batch = BatchResponse.FromString(message)
        self.last_error, self.clock = None, (batch.clock, now)
        if batch.HasField("topology"):
            self.topology = protos.copy(batch.topology)
        self._on_batch(self, batch)
        return batch


OnBatch = Callable[[Connection, BatchResponse], None]


class LoopConnection(Connection):
    """All the callers on one event loop share it."""

    def __init__(self, address: str, network: Network, on_batch: OnBatch) -> None:
        super().__init__(address, on_batch)
        self.task: asyncio.Task[None] | None = None
        """The last `run`, which the application may have cancelled with all else on the loop."""
        self._network = network
        self._loop = asyncio.get_running_loop()
        self._send_queue = SendQueue()
        self._waiting: deque[_Waiting] = deque()
        self._sent: dict[int, tuple[Reply, float, int]] = {}  # by id, with deadline and size
        self._sent_bytes = self._silent_checks = 0
        self._last_written_id = 0

    def send(self, request: Request, deadline: float) -> Reply:
        reply: Reply = self._loop.create_future()
        if self._waiting or not self._has_room:
            self._waiting.append(_Waiting(request, deadline, reply))
        else:
            self._dispatch(request, deadline, reply)
        return reply

    async def run(self) -> None:
        """Until the stream breaks or the node falls silent."""
        self._silent_checks, self.has_failed = 0, False
        try:
            with closing(self._network.open(self.address, BATCH)) as stream:
                await stream.wait_connected()
                await until_first_ends(self._read(stream), self._write(stream), self._check(stream))
            self.last_error = Disconnected()
        except (Disconnected, DecodeError) as error:
            self.last_error = error.with_traceback(None)
        finally:
            self.is_ready, self.topology, self.has_failed = False, None, True
            for id, (reply, _, _) in self._sent.items():
                if id > self._last_written_id and not reply.done():
                    reply.set_result(NoResponse.NOT_SENT)  # a node ignores a part of a batch
            self._expire(float("inf"))
            self._send_queue.clear()
            self._sent.clear()
            self._sent_bytes = 0
        await asyncio.sleep(REDIAL_SECONDS)

    @property
    def _has_room(self) -> bool:
        return len(self._sent) < _WINDOW_REQUESTS and self._sent_bytes < _WINDOW_BYTES

    def _dispatch(self, request: Request, deadline: float, reply: Reply) -> None:
        data = self._encode(request, deadline - self._loop.time())
        self._send_queue.add(BatchRequest.REQUESTS_FIELD_NUMBER, data)
        self._sent[self._last_id] = reply, deadline, len(data)
        self._sent_bytes += len(data)

    async def _write(self, stream: Stream) -> None:
        while True:
            batch = await self._send_queue.take()
            last_id = self._last_id - self._send_queue.count
            await stream.send(batch)
            self._last_written_id = last_id

    async def _read(self, stream: Stream) -> None:
        while True:
            batch = self._decode(await stream.receive(), self._loop.time())
            self._silent_checks = 0
            for response in batch.responses:
                if sent := self._sent.pop(response.id, None):
                    self._sent_bytes -= sent[2]
                    if not sent[0].done():
                        sent[0].set_result(response)
            while self._waiting and self._has_room:
                if not (waiting := self._waiting.popleft()).reply.done():
                    self._dispatch(*waiting)

    async def _check(self, stream: Dialled) -> None:
        """Expires overdue requests, and returns when the node has fallen silent."""
        while self._silent_checks < _SILENT_CHECKS:
            incomplete = stream.incomplete_bytes
            await asyncio.sleep(_CHECK_SECONDS)
            is_arriving = stream.incomplete_bytes > incomplete
            self._silent_checks = 0 if is_arriving else self._silent_checks + 1
            self._expire(self._loop.time() - REPLY_GRACE_SECONDS)

    def _expire(self, now: float) -> None:
        # A request that has expired keeps its place in the window: the node is still at work on it.
        for reply, deadline, _ in self._sent.values():
            if deadline <= now and not reply.done():
                reply.set_result(NoResponse.LOST)
        for _, deadline, reply in self._waiting:
            if deadline <= now and not reply.done():
                reply.set_result(NoResponse.NOT_SENT)
        self._waiting = deque(waiting for waiting in self._waiting if not waiting.reply.done())
