"""Connections that a blocking caller drives itself, with no thread and no event loop.

Their coroutines never suspend: where one would wait, it blocks. Between calls nobody reads them,
so a pool first catches up on what the nodes have sent meanwhile.
"""

import time

from google.protobuf.message import DecodeError

from kvstore.client.transport.connection import (
    REDIAL_SECONDS,
    REPLY_GRACE_SECONDS,
    SILENCE_SECONDS,
    Connection,
    NoResponse,
    OnBatch,
)
from kvstore.client.transport.pool import Pool, Target
from kvstore.net.credentials import Credentials
from kvstore.net.polled_call import PolledCall, wait_for_any
from kvstore.net.send_queue import encode_field
from kvstore.net.streams import BATCH, Disconnected
from kvstore.v1.kv_pb2 import BatchRequest, Request, Response

_CATCH_UP_SECONDS = 0.1
_MOST_IDLE_SECONDS = 15
"""After this it dials again, or old clock readings would pile up and pings go unanswered."""


class PolledConnection(Connection):
    def __init__(self, address: str, credentials: Credentials, on_batch: OnBatch) -> None:
        super().__init__(address, on_batch)
        self._credentials = credentials
        self.call: PolledCall | None = None
        self.read_at = 0.0
        self._redial_at = 0.0

    def dial(self) -> None:
        if self.call is None and (now := time.monotonic()) >= self._redial_at:
            self.call, self.read_at = PolledCall(self.address, BATCH, self._credentials), now
            self.has_failed = False
            self.read()

    async def send(self, request: Request, deadline: float) -> Response | NoResponse:
        if request.HasField("commit"):
            self._drain()  # a write to a node that has hung up would be in doubt for no reason
        if (call := self.call) is None:
            return NoResponse.NOT_SENT
        encoded = self._encode(request, deadline - time.monotonic())
        try:
            call.send(encode_field(BatchRequest.REQUESTS_FIELD_NUMBER, encoded))
            while (left := deadline + REPLY_GRACE_SECONDS - time.monotonic()) > 0 and self.call:
                wait_for_any([call], min(left, _CATCH_UP_SECONDS))
                if (response := self.read()) is not None:
                    return response
        except BaseException:
            self.close()  # or the next request could be taken for the rest of this one
            raise
        if not call.unsent:
            return NoResponse.LOST
        self.close()
        return NoResponse.NOT_SENT

    def read(self) -> Response | None:
        """Takes in what has arrived. Returns the response to the last request, if that is there."""
        call, found, has_more = self.call, None, True
        now = self.read_at = time.monotonic()
        try:
            while call is not None and has_more:
                has_more = call.advance()
                while (message := call.receive()) is not None:
                    for response in self._decode(message, now).responses:
                        if response.id == self._last_id:
                            found = response
                if call.is_open and now - call.heard_at > SILENCE_SECONDS:
                    raise Disconnected
        except (Disconnected, DecodeError) as error:
            self.close()
            self.last_error, self.has_failed = error.with_traceback(None), True
            self._redial_at = now + REDIAL_SECONDS
        return found

    def close(self) -> None:
        call, self.call, self.is_ready, self.topology = self.call, None, False, None
        if call is not None:
            call.close()

    def _drain(self) -> None:
        """One `read` does not see a hang-up that is behind other data."""
        heard_at = None
        while self.call is not None and self.call.heard_at != heard_at:
            heard_at = self.call.heard_at
            self.read()


class PolledPool(Pool[PolledConnection]):
    def __init__(self, target: Target, credentials: Credentials) -> None:
        super().__init__(target)
        self._credentials = credentials

    def now(self) -> float:
        return time.monotonic()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def pick(self, key: bytes, avoid: Connection | None = None) -> Connection | None:
        # A dial that was left half done must not count as a failure when the endpoints vote.
        most_idle = _MOST_IDLE_SECONDS if self.target.pin.cluster else SILENCE_SECONDS
        now = time.monotonic()
        for connection in self._by_address.values():
            if (idle := now - connection.read_at) > most_idle:
                connection.close()
                connection.last_error, connection.has_failed = None, False  # it may be out of date
            elif idle > _CATCH_UP_SECONDS or not connection.is_ready:
                connection.read()
        return super().pick(key, avoid)

    def close(self) -> None:
        for connection in self._by_address.values():
            connection.close()

    async def _wait_for_batch(self, seconds: float) -> None:
        """Gives new dials time to finish, or the caller would go by how the last ones ended."""
        connections, deadline = self._by_address.values(), time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            wait_for_any([c.call for c in connections if c.call is not None], left)
            for connection in connections:
                connection.read()
            if any(connection.is_ready for connection in connections):
                return

    def _dial(self, address: str) -> None:
        if address not in self._by_address:
            self._by_address[address] = PolledConnection(address, self._credentials, self._on_batch)
        self._by_address[address].dial()
