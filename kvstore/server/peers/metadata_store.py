"""Reads and changes the cluster metadata and the last range id, which are keys in range 0."""

import asyncio
from collections.abc import Callable
from random import Random

from kvstore.protocol.keyspace import LAST_RANGE_ID, METADATA
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.router import Router
from kvstore.v1.kv_pb2 import GetRequest, GetResponse
from kvstore.v1.stored_pb2 import ClusterMetadata, InitialConfig
from txn.context import RequestContext
from txn.errors import unavailable
from txn.store.outcomes import NONCE_BYTES
from txn.v1.data_pb2 import Failure, Op, Outcome, Write

Edit = Callable[[ClusterMetadata], object]


class MetadataStore:
    def __init__(
        self,
        initial: InitialConfig,
        peers: Peers,
        router: Router,
        clock: NodeClock,
        random: Random,
    ) -> None:
        self._initial = initial
        self._peers = peers
        self._nodes = peers.nodes
        self._router = router
        self._clock = clock
        self._random = random

    async def read(self, ctx: RequestContext) -> ClusterMetadata:
        return await self.change(lambda metadata: None, ctx)

    async def change(self, edit: Edit, ctx: RequestContext) -> ClusterMetadata:
        """Have `edit` change the current metadata in place, again if somebody else was quicker."""
        while True:
            reading = GetRequest(keys=[METADATA])
            found = (await self._router.call_owner(METADATA, reading, GetResponse, ctx)).entries
            stored = found[0].value if found else self._initial.metadata.SerializeToString()
            old, new = ClusterMetadata.FromString(stored), ClusterMetadata.FromString(stored)
            self._nodes.adopt(old)
            edit(new)
            if new == old:
                return old
            new.edition += 1
            check = Op(key=METADATA, check=Op.Check(version=found[0].version if found else 0))
            put = Op(key=METADATA, put=new.SerializeToString())
            outcome = await self._write([check, put], ctx)
            if outcome.version:
                self._nodes.adopt(new)
                return new

    async def await_propagation(self, ctx: RequestContext) -> list[int]:
        """Wait until the nodes that are up have this node's metadata. Returns those without it."""
        edition = self._nodes.metadata.edition
        while True:
            behind = [link for link in self._peers.links.values() if link.peers_edition < edition]
            if self._nodes.is_saved and not any(link.is_up for link in behind):
                return [link.peer for link in behind]
            if ctx.seconds_left <= 0:
                raise unavailable("the change is made, but has not reached all nodes")
            await asyncio.sleep(0.02)

    async def new_range_id(self, ctx: RequestContext) -> int:
        outcome = await self._write([Op(key=LAST_RANGE_ID, add=Op.Add(amount="1"))], ctx)
        return self._initial.ranges[-1].id + int(outcome.results[0].value)

    async def _write(self, ops: list[Op], ctx: RequestContext) -> Outcome:
        write = Write(
            ops=ops, issued_at=self._clock.now(), nonce=self._random.randbytes(NONCE_BYTES)
        )
        outcome = await self._router.call_owner(ops[0].key, write, Outcome, ctx)
        if not outcome.version and outcome.failure.code != Failure.CONDITION_FAILED:
            raise unavailable(outcome.failure.message)
        return outcome
