"""Raises the cluster version once every member's release knows a higher one.

1. A node that sees all members running such a release raises its data directory's format to that
   number. From then on, no older release starts on the directory.
2. Once all members say that they have done so, the version is written to the metadata.

So no member can go back on its word, and whatever is new may be used from then on. A newcomer is
admitted only if its directory has the format already.
"""

import asyncio
import logging
from contextlib import suppress

from kvstore.server.peers.nodes import ids_of
from kvstore.server.peers.transport import Transport
from kvstore.v1.stored_pb2 import ClusterMetadata, Member
from txn.context import RequestContext
from txn.errors import Refused

_INTERVAL_SECONDS = 0.5

log = logging.getLogger(__name__)


class Upgrader:
    def __init__(self, transport: Transport) -> None:
        self._directory = transport.directory
        self._peers = transport.peers
        self._nodes = transport.nodes
        self._metadata_store = transport.metadata_store

    async def run(self) -> None:
        if self._nodes.version == self._directory.highest_format:
            return
        while self._nodes.version < self._directory.highest_format:
            await self._raise_format()
            if self._lowest_format(self._nodes.metadata) > self._nodes.version:
                with suppress(Refused):
                    await self._metadata_store.change(
                        self._raise_version, RequestContext.lasting(1)
                    )
            await asyncio.sleep(_INTERVAL_SECONDS)
        log.info("the cluster is at version %d now", self._nodes.version)

    async def _raise_format(self) -> None:
        peers, members = self._peers, self._nodes.addresses
        known = min(peers.condition_of(id).highest_version * peers.is_up(id) for id in members)
        if known > self._directory.identity.format:
            await self._directory.raise_format(known)
            log.info("the data directory is in format %d now, which older releases refuse", known)

    def _raise_version(self, metadata: ClusterMetadata) -> None:
        if (lowest := self._lowest_format(metadata)) > max(1, metadata.version):
            metadata.version = lowest

    def _lowest_format(self, metadata: ClusterMetadata) -> int:
        members = ids_of(metadata, Member.JOINING, Member.ACTIVE, Member.DRAINING)
        return min(self._peers.condition_of(id).format for id in members)
