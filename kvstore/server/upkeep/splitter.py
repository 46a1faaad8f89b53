"""Splits the ranges that this node leads: by size, by load, or where an operator says."""

import asyncio
import logging
from contextlib import suppress
from itertools import islice

from kvstore.protocol.keyspace import ROOT_SPAN
from kvstore.server.peers.router import NotLeader
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.store import Store
from kvstore.server.upkeep.reshaping import next_step, settled
from kvstore.text import quote
from kvstore.v1.peer_pb2 import RangeInfo, Split
from kvstore.v1.stored_pb2 import RangeDescriptor
from txn import queues
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused
from txn.spans import Span, after
from txn.store.mvcc import Versions

_INTERVAL_SECONDS = 0.5
_SPLIT_SECONDS = 5.0
_PAGE_ROWS = 1000

log = logging.getLogger(__name__)


class Splitter:
    def __init__(self, transport: Transport, store: Store) -> None:
        self._replicas = store.replicas
        self._env = store.env
        self._nodes = transport.nodes
        self._metadata_store = transport.metadata_store
        self._indivisible: dict[int, int] = {}  # by range, its size when it had one key only

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            for replica, leadership in self._replicas.led():
                with suppress(Refused, NotLeader, RangeChanged):
                    if self._is_too_big(replica):
                        await self._split(replica, None, RangeDescriptor.AUTOMATIC)
                    elif (key := leadership.range_load.split_key) and self._has_idle_node():
                        await self._split(replica, key, RangeDescriptor.AUTOMATIC)

    def _is_too_big(self, replica: Replica) -> bool:
        size = replica.machine.versions.size
        return self._env.config.range_max_size < size != self._indivisible.get(replica.id)

    def _has_idle_node(self) -> bool:
        """Batches are per range, so more busy ranges than nodes would only make them smaller."""
        hot_ranges = sum(route.report.hot for route in self._env.route_table.routes)
        return max(1, hot_ranges) < len(self._nodes.holders)

    async def split_by_request(self, key: bytes, request: Split, ctx: RequestContext) -> RangeInfo:
        replica, leadership = await settled(self._replicas, key, ctx)
        if replica.span.start != key:
            await self._split(replica, key, RangeDescriptor.KEPT)
        elif replica.descriptor.boundary == RangeDescriptor.KEPT:
            await leadership.confirm_read()
        else:
            step = next_step(replica)
            step.range.boundary = RangeDescriptor.KEPT
            await leadership.reshape(step)
        return replica.info()

    async def _split(
        self, replica: Replica, key: bytes | None, boundary: RangeDescriptor.Boundary
    ) -> None:
        """Without a key, in the middle."""
        span, ctx = replica.span, RequestContext.lasting(_SPLIT_SECONDS)
        if replica.leadership is None or replica.machine.frozen:
            raise RangeChanged
        key, left_bytes, all_bytes = await _survey(replica.machine.versions, span, key)
        if key is None:
            self._indivisible[replica.id] = replica.machine.versions.size
            return
        if ROOT_SPAN.holds(key) or not queues.may_begin_range(key, replica.machine.closed()):
            raise RangeChanged
        left_size = replica.machine.versions.size * left_bytes // max(1, all_bytes)
        new_id = await self._metadata_store.new_range_id(ctx)

        replica, leadership = await settled(self._replicas, key, ctx)
        if replica.span != span or key <= span.start:
            raise RangeChanged
        step = next_step(replica)
        step.left_size = left_size
        step.split_off.CopyFrom(step.range)
        step.split_off.id = step.range.right_id = new_id
        step.split_off.span.start = step.range.span.end = key
        step.split_off.boundary = boundary
        await leadership.reshape(step)
        log.info("split range %d at %s, making range %d", replica.id, quote(key[1:]), new_id)


async def _survey(
    versions: Versions, span: Span, at: bytes | None
) -> tuple[bytes | None, int, int]:
    """Where to split, the bytes before that, and the bytes in all. One key cannot be split."""
    key_chosen, before, total, half = at, 0, 0, versions.size // 2
    while page := list(islice(versions.scan(span), _PAGE_ROWS)):
        for key, version in page:
            weight = version.weight(key)
            if at is not None:
                before += weight if key < at else 0
            elif weight and abs(total - half) <= abs(before - half) and total:
                key_chosen, before = key, total
            total += weight
        span = Span(after(page[-1][0]), span.end)
        await asyncio.sleep(0)
    return key_chosen, before, total
