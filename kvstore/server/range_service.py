"""What a node does with a request for a range that it leads."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from google.protobuf.message import Message

from kvstore import keyspace
from kvstore.server.driver import Driver
from kvstore.server.leadership import Leadership
from kvstore.server.replicas import Replicas
from kvstore.server.router import Handler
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
from kvstore.v1.peer_pb2 import AwaitRelease, Coordinate, Recover
from txn import reads
from txn.coordinator import Coordinator, Errand
from txn.errors import Blocked, Refused
from txn.reads import Uncertain, Window
from txn.spans import Span
from txn.v1.commands_pb2 import Audit, Decide, Done, Forget, Prepare, Probe, Resolve, Settle
from txn.v1.data_pb2 import Failure, Outcome, Write

T = TypeVar("T")


class RangeService:
    """Requests come with inner keys. Entries go back as the user will see them."""

    def __init__(self, replicas: Replicas, driver: Driver, coordinator: Coordinator) -> None:
        around = replicas.around
        self._replicas = replicas
        self._node = around.node
        self._clock = around.clock
        self._history_ns = around.retention.history_ns
        self._driver = driver
        self._coordinator = coordinator

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            **dict.fromkeys((Write, Prepare), self._submit_data),
            **dict.fromkeys((Probe, Decide, Resolve, Forget, Settle, Audit), self._submit),
            Coordinate: self._coordinate,
            Recover: self._recover,
            AwaitRelease: self._await_release,
            GetRequest: self._get,
            GetEachRequest: self._get_each,
            ScanRequest: self._scan,
            HistoryRequest: self._history,
            RecheckRequest: self._recheck,
        }

    def _leadership(self, key: bytes) -> Leadership:
        return self._replicas.leading(key)[1]

    def _submit(self, key: bytes, command: Message, errand: Errand) -> Awaitable[Message]:
        return self._leadership(key).submit(command, errand)

    def _submit_data(self, key: bytes, command: Message, errand: Errand) -> Awaitable[Message]:
        leadership = self._leadership(key)
        if self._driver.disk_is_full:
            raise Refused(Failure.STORAGE_FULL, f"the disk of node {self._node} is full; make room")
        return leadership.submit(command, errand)

    async def _coordinate(self, key: bytes, request: Coordinate, errand: Errand) -> Outcome:
        self._leadership(key)
        return await self._coordinator.commit(request.write, errand)

    async def _recover(self, key: bytes, request: Recover, errand: Errand) -> Done:
        self._leadership(key)
        await self._coordinator.recover(request.txn, Span.of(request.span), errand)
        return Done()

    async def _await_release(self, key: bytes, request: AwaitRelease, errand: Errand) -> Done:
        await self._leadership(key).await_release(request.txn_id, errand)
        return Done()

    async def _get(self, key: bytes, request: GetRequest, errand: Errand) -> GetResponse:
        leadership, response = self._leadership(key), GetResponse()
        machine, keys = leadership.machine, request.keys[:]
        leadership.meter.note(keys)
        if not request.at:
            await leadership.confirm_read()
            window = Window.newest(machine)
        else:
            observed = self._observe(request, response)
            await self._confirm_read_at(leadership, request.at, keys)
            # What this clock showed before it led these keys says nothing about earlier writes.
            observed = max(observed, leadership.since)
            window = Window.uncertain(request.at, request.uncertainty.limit, observed)
        while True:
            try:
                found, unread = reads.get(machine, keys, window, hurried=request.hurried)
                break
            except Blocked as blocked:
                await leadership.await_release(blocked.holder, errand)
            except Uncertain as uncertain:
                # That version has been applied, so nothing can still land below it.
                window = Window.uncertain(uncertain.timestamp, window.limit, window.observed)
        for inner_key, value, version in found:
            response.entries.add(key=inner_key[1:], value=value, version=version)
        if request.at:
            response.version = window.at
        if unread:
            response.unread.extend([inner_key[1:] for inner_key in unread])
        return response

    async def _get_each(self, key: bytes, request: GetEachRequest, errand: Errand) -> Message:
        leadership, keys = self._leadership(key), request.keys[:]
        leadership.meter.note(keys)
        await leadership.confirm_read()
        values, versions, skipped = reads.get_each(leadership.machine, keys)
        return GetEachResponse(values=values, versions=versions, skipped=skipped)

    def _observe(self, request: GetRequest, response: GetResponse) -> int:
        """This node's clock, as the transaction first saw it."""
        earlier = [o.clock for o in request.uncertainty.observed[:] if o.node == self._node]
        observed = min(earlier, default=self._clock.now())
        if not earlier and request.HasField("uncertainty"):
            response.uncertainty.observed.add(node=self._node, clock=observed)
        return observed

    async def _scan(self, key: bytes, request: ScanRequest, errand: Errand) -> ScanResponse:
        leadership, span, at = self._leadership(key), Span.of(request.span), request.at
        leadership.meter.note([key])
        await self._confirm_read_at(leadership, at)
        found, rest = await _past_locks(
            leadership,
            errand,
            lambda: reads.scan(leadership.machine, span, at, request.limit, request.reverse),
        )
        response = ScanResponse(version=at)
        for inner_key, value, version in found:
            response.entries.add(key=inner_key[1:], value=value, version=version)
        if not rest.is_empty:
            response.rest.start, response.rest.end = keyspace.outer_span(rest)
        return response

    async def _history(self, key: bytes, request: HistoryRequest, errand: Errand) -> Message:
        leadership = self._leadership(key)
        machine = leadership.machine
        if request.at:
            await self._confirm_read_at(leadership, request.at)
            window = Window.exactly(request.at)
        else:
            await leadership.confirm_read()
            window = Window.newest(machine)
        horizon = self._clock.now() - self._history_ns
        found, next_at = await _past_locks(
            leadership, errand, lambda: reads.history(machine, key, window, horizon)
        )
        response = HistoryResponse(next=next_at)
        for inner_key, value, version in found:
            response.entries.add(key=inner_key[1:], value=value, version=version)
        return response

    async def _recheck(self, key: bytes, request: RecheckRequest, errand: Errand) -> Done:
        leadership = self._leadership(key)
        await self._confirm_read_at(leadership, request.at)
        await _past_locks(
            leadership, errand, lambda: reads.recheck(leadership.machine, request.reads, request.at)
        )
        return Done()

    def _confirm_read_at(
        self, leadership: Leadership, at: int, keys: list[bytes] | None = None
    ) -> Awaitable[None]:
        """Later writes are stamped above `at`, and the round tells every possible successor so."""
        self._clock.observe(at)
        if at < self._clock.now() - self._history_ns:
            raise reads.expired(at)
        return leadership.confirm_read(leadership.last_write_to(keys))


async def _past_locks(leadership: Leadership, errand: Errand, read: Callable[[], T]) -> T:
    while True:
        try:
            return read()
        except Blocked as blocked:
            await leadership.await_release(blocked.holder, errand)
