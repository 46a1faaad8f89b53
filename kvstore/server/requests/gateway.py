"""The one path of a client's request, whether it came in a batch or as a plain call.

The gateway checks the caller's rights, hands the request to the module for its kind, and turns any
error into a Failure. Any node can take any request; a client that picks the leader saves a hop.
"""

from collections.abc import Awaitable, Callable
from typing import Any

from google.protobuf.message import Message

from kvstore.protocol import keyspace, protos, validation
from kvstore.protocol.keyspace import USER
from kvstore.server.peers.router import as_refusal
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.server.requests import permissions
from kvstore.server.requests.permissions import Caller, trusted
from kvstore.server.requests.reads import ClientReads
from kvstore.server.requests.timestamps import Timestamps
from kvstore.server.requests.turns import TurnService
from kvstore.server.requests.watches import Watches
from kvstore.server.requests.writes import ClientWrites
from kvstore.text import quote
from kvstore.v1.kv_pb2 import TurnRequest
from kvstore.v1.peer_pb2 import ReadClock
from txn.context import RequestContext
from txn.errors import unavailable
from txn.v1.data_pb2 import Failure, Outcome

_WRITES = "commit", "resolve"
_Serve = Callable[[Any, RequestContext], Awaitable[Message]]
_ServeInSpace = Callable[[Any, bytes, RequestContext], Awaitable[Message]]


class Gateway:
    def __init__(self, transport: Transport, store: Store) -> None:
        self._nodes = transport.nodes
        self._clock = transport.clock
        self._metrics = store.env.metrics
        self.timestamps = Timestamps(transport.clock, transport.peers, transport.directory.log)
        reads = ClientReads(transport, self.timestamps, store.reads)
        writes = ClientWrites(transport, self.timestamps, store)
        turns = TurnService(transport)
        transport.router.handlers |= {
            ReadClock: self.timestamps.on_read_clock,
            TurnRequest: turns.serve,
        }
        self._kinds: dict[str, _Serve] = {
            "begin": reads.begin,
            "get_each": reads.get_each,
            "history": reads.history,
            "recheck": reads.recheck,
            "commit": writes.commit,
            "resolve": writes.resolve,
            "prepared": reads.prepared,
            "turn": turns.ask_leaders,
        }
        self._kinds_with_space: dict[str, _ServeInSpace] = {
            "get": reads.get,
            "scan": reads.scan,
            "watch": Watches(transport, self.timestamps, store.env.retention).watch,
        }

    async def serve(
        self,
        kind: str,
        request: Message,
        ctx: RequestContext,
        space: bytes = USER,
        caller: Caller = trusted,
    ) -> Message:
        """The response, or a Failure. `request` is used up. This must not be cancelled."""
        began, is_write = self._clock.monotonic(), kind in _WRITES
        try:
            if not (rights := caller()).is_unlimited:
                permissions.check(rights, kind, request, space)
            asked = None if is_write or caller is trusted else protos.copy(request)
            nodes, restored_at = self._nodes, self._nodes.restored_at
            response: Message
            if is_write or kind == "begin":  # for a write, the leader checks for a restore
                response = await self.run(kind, request, ctx)
            else:
                nodes.check_open(to_restoring=False)
                response = await self.run(kind, request, ctx, space)
                # A restore may have begun, or the caller's rights changed, while it waited.
                nodes.check_open(to_restoring=False)
                if nodes.restored_at != restored_at:
                    raise unavailable("a restore has just ended")
                if asked is not None and caller() is not rights:
                    permissions.check(caller(), kind, asked, space)
        except Exception as error:
            response = _explain(as_refusal(error, ctx).failure)
            if ctx.in_doubt and is_write:
                response.code = Failure.OUTCOME_UNKNOWN
        if isinstance(response, Outcome) and response.HasField("failure"):
            _explain(response.failure)
        self._metrics.count(kind, request, response, self._clock.monotonic() - began)
        return response

    def run(
        self, kind: str, request: Message, ctx: RequestContext, space: bytes = USER
    ) -> Awaitable[Any]:
        """Without any check of rights or of a restore, for the node's own requests."""
        if kind in self._kinds:
            return self._kinds[kind](request, ctx)
        if space != keyspace.NODES:
            validation.check_space(space)
        return self._kinds_with_space[kind](request, space, ctx)


def _explain(failure: Failure) -> Failure:
    if failure.key:
        failure.space, failure.key = failure.key[:1], failure.key[1:]
        if failure.space == USER:
            failure.ClearField("space")
            failure.message = f"key {quote(failure.key)}: {failure.message}"
    return failure
