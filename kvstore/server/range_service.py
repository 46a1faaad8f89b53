"""What a node does with a write, or a step of a commit, for a range that it leads."""

from collections.abc import Awaitable

from google.protobuf.message import Message

from kvstore.server.driver import Driver
from kvstore.server.leadership import Leadership
from kvstore.server.replicas import Replicas
from kvstore.server.router import Handler
from kvstore.v1.peer_pb2 import AwaitRelease, Coordinate, Recover
from txn.coordinator import Coordinator, Errand
from txn.errors import Refused
from txn.spans import Span
from txn.v1.commands_pb2 import Audit, Decide, Done, Forget, Prepare, Probe, Resolve, Settle
from txn.v1.data_pb2 import Failure, Outcome, Write


class RangeService:
    def __init__(self, replicas: Replicas, driver: Driver, coordinator: Coordinator) -> None:
        self._replicas = replicas
        self._node = replicas.around.node
        self._driver = driver
        self._coordinator = coordinator

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            **dict.fromkeys((Write, Prepare), self._submit_data),
            **dict.fromkeys((Probe, Decide, Resolve, Forget, Settle, Audit), self._submit),
            Coordinate: self._coordinate,
            Recover: self._recover,
            AwaitRelease: self._await_release,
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
