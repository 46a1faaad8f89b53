"""Reads of one range: by its leader, or at a closed timestamp by any replica.

Requests come with inner keys. Entries go back as the client will see them.
"""

from contextlib import suppress

from google.protobuf.message import Message

from kvstore.protocol import keyspace
from kvstore.server.peers.router import Handler
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.kv_pb2 import (
    GetEachRequest,
    GetEachResponse,
    GetRequest,
    GetResponse,
    HistoryRequest,
    HistoryResponse,
    RecheckRequest,
    ScanRequest,
    ScanResponse,
)
from txn import reads
from txn.context import RequestContext
from txn.errors import RangeChanged
from txn.reads import Uncertain, Window
from txn.spans import Span
from txn.store.mvcc import Found
from txn.v1.commands_pb2 import Done
from txn.v1.data_pb2 import Entry


class RangeReads:
    def __init__(self, replicas: Replicas, closed: ClosedTime) -> None:
        self._replicas = replicas
        self._closed = closed
        self._node = replicas.env.node
        self._clock = replicas.env.clock
        self._retention = replicas.env.retention

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            GetRequest: self._get,
            GetEachRequest: self._get_each,
            ScanRequest: self._scan,
            HistoryRequest: self._history,
            RecheckRequest: self._recheck,
        }

    def horizon(self, now: int) -> int:
        return self._retention.history_horizon(now)

    def closed_here(self, key: bytes) -> int:
        """Zero if this node has no replica to read the key from."""
        replica = self._replicas.at(key)
        return 0 if replica is None or replica.installing else self._closed.of(replica)

    def get_here(self, keys: list[bytes], at: int) -> GetResponse | None:
        """None unless this node's replica is closed at `at`."""
        if replica := self._closed_at(keys[0], at):
            with suppress(RangeChanged):
                return _get_response(*reads.get(replica.machine, keys, Window.exactly(at)), at)
        return None

    def scan_here(self, key: bytes, request: ScanRequest) -> ScanResponse | None:
        if replica := self._closed_at(key, request.at):
            with suppress(RangeChanged):
                return _scan_page(replica, request)
        return None

    def _closed_at(self, key: bytes, at: int) -> Replica | None:
        if not 0 < at <= self.closed_here(key):
            return None
        self._retention.check_kept(at, self._clock.now())
        return self._replicas.at(key)

    async def _get(self, key: bytes, request: GetRequest, ctx: RequestContext) -> GetResponse:
        _, leadership = self._replicas.leading(key)
        keys, now = request.keys[:], self._clock.now()
        leadership.range_load.note(keys)
        earlier = [o.clock for o in request.uncertainty.observed[:] if o.node == self._node]
        if not request.at:
            await leadership.confirm_read()
            window = Window.newest(leadership.machine)
        else:
            await leadership.confirm_read_at(request.at, keys)
            # A reading of this clock from before it led says nothing of other leaders' writes.
            observed = max(min(earlier, default=now), leadership.since)
            window = Window.uncertain(request.at, request.uncertainty.limit, observed)

        def read() -> tuple[list[Found], list[bytes]]:
            nonlocal window
            while True:
                try:
                    return reads.get(leadership.machine, keys, window, hurried=request.hurried)
                except Uncertain as uncertain:
                    self._replicas.env.metrics.uncertainty_restarts += 1
                    # That version has been applied, so nothing can still land below it.
                    window = Window.uncertain(uncertain.timestamp, window.limit, window.observed)

        found, unread = await leadership.read_unblocked(request.at or now, ctx, read)
        response = _get_response(found, unread, window.at if request.at else 0)
        if not earlier and request.HasField("uncertainty"):
            response.uncertainty.observed.add(node=self._node, clock=now)
        return response

    async def _get_each(self, key: bytes, request: GetEachRequest, ctx: RequestContext) -> Message:
        _, leadership = self._replicas.leading(key)
        keys, now = request.keys[:], self._clock.now()
        leadership.range_load.note(keys)
        await leadership.confirm_read()
        values, versions, expiries, skipped = await leadership.read_unblocked(
            now, ctx, lambda: reads.get_each(leadership.machine, keys)
        )
        return GetEachResponse(values=values, versions=versions, expiries=expiries, skipped=skipped)

    async def _scan(self, key: bytes, request: ScanRequest, ctx: RequestContext) -> ScanResponse:
        replica, leadership = self._replicas.leading(key)
        leadership.range_load.note([key])
        await leadership.confirm_read_at(request.at)
        return await leadership.read_unblocked(
            request.at, ctx, lambda: _scan_page(replica, request)
        )

    async def _history(self, key: bytes, request: HistoryRequest, ctx: RequestContext) -> Message:
        _, leadership = self._replicas.leading(key)
        machine, now = leadership.machine, self._clock.now()
        if request.at:
            await leadership.confirm_read_at(request.at)
            window = Window.exactly(request.at)
        else:
            await leadership.confirm_read()
            window = Window.newest(machine)
        horizon = self.horizon(now)
        found, next_at = await leadership.read_unblocked(
            request.at or now,
            ctx,
            lambda: reads.history(machine, key, window, horizon),
        )
        return HistoryResponse(entries=_entries(found), next=next_at)

    async def _recheck(self, key: bytes, request: RecheckRequest, ctx: RequestContext) -> Done:
        _, leadership = self._replicas.leading(key)
        machine, at = leadership.machine, request.at
        await leadership.confirm_read_at(at)
        await leadership.read_unblocked(at, ctx, lambda: reads.recheck(machine, request.reads, at))
        return Done()


def _entries(found: list[Found]) -> list[Entry]:
    return [
        Entry(key=key[1:], value=value, version=version, expires_at=expires_at)
        for key, value, version, expires_at in found
    ]


def _get_response(found: list[Found], unread: list[bytes], version: int) -> GetResponse:
    return GetResponse(entries=_entries(found), unread=[key[1:] for key in unread], version=version)


def _scan_page(replica: Replica, request: ScanRequest) -> ScanResponse:
    span = Span.of(request.span)
    found, rest = reads.scan(replica.machine, span, request.at, request.limit, request.reverse)
    response = ScanResponse(version=request.at)
    if found:
        keys, values, versions, expiries = zip(*found, strict=True)
        response.columns.keys.extend([key[1:] for key in keys])
        response.columns.values.extend(values)
        response.columns.versions.extend(versions)
        response.columns.expiries.extend(expiries)
    if not rest.is_empty:
        response.rest.start, response.rest.end = keyspace.outer_span(rest)
    return response
