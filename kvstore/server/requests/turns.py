"""The queues for hot keys. Each is at its key's leader, and is lost when the leader changes."""

from collections import defaultdict

from kvstore.protocol import validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.turns import Turns
from kvstore.server.peers.transport import Transport
from kvstore.v1.kv_pb2 import TurnRequest, TurnResponse
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import unavailable

_LONGEST_OWNER = 32


class TurnService:
    def __init__(self, transport: Transport) -> None:
        self._router = transport.router
        self._route_table = transport.route_table
        self._turns = Turns()

    async def ask_leaders(self, request: TurnRequest, ctx: RequestContext) -> TurnResponse:
        validation.check_bundled_keys(request.keys[:])
        if not 0 < len(request.owner) <= _LONGEST_OWNER:
            raise validation.invalid(f"a turn's owner is 1 to {_LONGEST_OWNER} bytes long")
        # The keys that one node leads are taken together, so none is held while another is awaited.
        by_leader: dict[int, list[bytes]] = defaultdict(list)
        for key in sorted(USER + key for key in request.keys):
            by_leader[self._route_table.route_of(key).leader].append(key)
        shares = [
            TurnRequest(owner=request.owner, keys=keys, age=request.age, end=request.end)
            for _, keys in sorted(by_leader.items())
        ]

        async def ask(share: TurnRequest) -> None:
            await self._router.call_owner(share.keys[0], share, TurnResponse, ctx)

        if request.end:
            await gather([*map(ask, shares)])
        else:
            for share in shares:  # in the nodes' order, so that no two wait for each other
                await ask(share)
        return TurnResponse()

    async def serve(self, key: bytes, request: TurnRequest, ctx: RequestContext) -> TurnResponse:
        patience = max(0, ctx.seconds_left)
        if request.end:
            self._turns.release(request.owner)
        elif not await self._turns.take(request.owner, request.keys[:], request.age, patience):
            raise unavailable("others are still ahead in the queue")
        return TurnResponse()
