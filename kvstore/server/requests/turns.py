"""The queues for hot keys. Each is at its key's leader, and is lost when the leader changes."""

from itertools import groupby

from kvstore.protocol import validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.turns import Turns
from kvstore.server.peers.router import Router
from kvstore.v1.kv_pb2 import TurnRequest, TurnResponse
from txn.context import RequestContext
from txn.coordinator import gather
from txn.errors import unavailable

_LONGEST_OWNER = 32


class TurnService:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._turns = Turns()

    async def ask_leaders(self, request: TurnRequest, ctx: RequestContext) -> TurnResponse:
        validation.check_bundled_keys(request.keys[:])
        if not 0 < len(request.owner) <= _LONGEST_OWNER:
            raise validation.invalid(f"a turn's owner is 1 to {_LONGEST_OWNER} bytes long")
        keys = sorted(USER + key for key in request.keys)
        shares = [
            TurnRequest(owner=request.owner, keys=share, age=request.age, end=request.end)
            for _, share in groupby(keys, self._router.range_of)
        ]

        async def ask(share: TurnRequest) -> None:
            await self._router.call_owner(share.keys[0], share, TurnResponse, ctx)

        if request.end:
            await gather([*map(ask, shares)])
        else:
            for share in shares:  # in key order, so that no two wait for each other
                await ask(share)
        return TurnResponse()

    async def serve(self, key: bytes, request: TurnRequest, ctx: RequestContext) -> TurnResponse:
        patience = max(0, ctx.seconds_left)
        if request.end:
            self._turns.release(request.owner)
        elif not await self._turns.take(request.owner, request.keys[:], request.age, patience):
            raise unavailable("others are still ahead in the queue")
        return TurnResponse()
