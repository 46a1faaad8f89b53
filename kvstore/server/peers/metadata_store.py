"""The cluster's own records: the metadata, and the last range id. They are keys like any others."""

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
from txn.errors import Refused
from txn.store.outcomes import NONCE_BYTES
from txn.v1.data_pb2 import Failure, Op, Outcome, Write


class MetadataStore:
    def __init__(
        self,
        initial_config: InitialConfig,
        peers: Peers,
        router: Router,
        clock: NodeClock,
        random: Random,
    ) -> None:
        self._initial_config = initial_config
        self._peers = peers
        self._nodes = peers.nodes
        self._router = router
        self._clock = clock
        self._random = random

    async def change_metadata(
        self, edit: Callable[[ClusterMetadata], object], ctx: RequestContext
    ) -> ClusterMetadata:
        """Have `edit` change the current metadata in place, again if somebody else was quicker."""
        while True:
            reading = GetRequest(keys=[METADATA])
            found = (await self._router.call_owner(METADATA, reading, GetResponse, ctx)).entries
            stored = found[0].value if found else self._initial_config.metadata.SerializeToString()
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

    async def spread(self, ctx: RequestContext) -> list[int]:
        """Wait until the nodes that are up have this node's metadata. Returns those without it."""
        edition = self._nodes.metadata.edition
        while True:
            behind = [link for link in self._peers.links.values() if link.peers_edition < edition]
            if self._nodes.is_saved and not any(link.is_up for link in behind):
                return [link.peer for link in behind]
            if ctx.seconds_left <= 0:
                raise Refused(
                    Failure.UNAVAILABLE, "the change is made, but has not reached all nodes"
                )
            await asyncio.sleep(0.02)

    async def new_range_id(self, ctx: RequestContext) -> int:
        outcome = await self._write([Op(key=LAST_RANGE_ID, add=Op.Add(amount="1"))], ctx)
        return self._initial_config.ranges[-1].id + int(outcome.results[0].value)

    async def _write(self, ops: list[Op], ctx: RequestContext) -> Outcome:
        write = Write(
            ops=ops, issued_at=self._clock.now(), nonce=self._random.randbytes(NONCE_BYTES)
        )
        outcome = await self._router.call_owner(ops[0].key, write, Outcome, ctx)
        if not outcome.version and outcome.failure.code != Failure.CONDITION_FAILED:
            raise Refused(Failure.UNAVAILABLE, outcome.failure.message)
        return outcome
