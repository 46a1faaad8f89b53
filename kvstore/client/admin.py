"""The admin API, blocking. It is what kvctl uses."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import closing
from typing import TypeVar

from google.protobuf.message import Message

from kvstore.client.loop_thread import LoopThread
from kvstore.client.pool import no_answer
from kvstore.errors import (
    ConditionFailed,
    InvalidRequest,
    OutcomeUnknown,
    PermissionDenied,
    Unavailable,
)
from kvstore.net import streams
from kvstore.net.credentials import NONE, Credentials
from kvstore.net.dialling import TcpNetwork
from kvstore.net.streams import Disconnected, Ended
from kvstore.v1.admin_pb2 import (
    AddNodeRequest,
    BeginRestoreRequest,
    BeginRestoreResponse,
    ChangeUserRequest,
    ChangeUserResponse,
    EndRestoreRequest,
    EndRestoreResponse,
    MergeRequest,
    NodeRequest,
    Progress,
    SplitRequest,
    SplitResponse,
    StatusRequest,
    StatusResponse,
    TransactionsRequest,
    TransactionsResponse,
    TransferRequest,
    TransferResponse,
    User,
    UserList,
    UsersRequest,
    VerifyRequest,
    VerifyResponse,
)

M = TypeVar("M", bound=Message)

_CONTACT_SECONDS = 1.0
_HASHING_SECONDS = 3600
_WEIGHING_SECONDS = 30


class _Unanswered(Unavailable):
    """Unlike a refusal, it may pass."""


class _Refused(Unavailable):
    pass


_ERRORS = {
    streams.INVALID_ARGUMENT: InvalidRequest,
    streams.FAILED_PRECONDITION: _Refused,
    streams.PERMISSION_DENIED: PermissionDenied,
    streams.UNAUTHENTICATED: PermissionDenied,
}


class Admin:
    def __init__(
        self, endpoints: list[str], timeout: float, credentials: Credentials = NONE
    ) -> None:
        self._network = TcpNetwork(credentials)
        self._thread = LoopThread(self._network.close)
        self._endpoints = endpoints
        self._discovered: dict[int, str] = {}
        self._timeout = timeout

    def status(self) -> StatusResponse:
        """From the node that sees most of the cluster."""
        _, status = self._survey()
        if isinstance(status, PermissionDenied):
            raise status
        return status

    def transactions(self) -> TransactionsResponse:
        return self._ask("Transactions", TransactionsRequest(), TransactionsResponse)

    def transfer(self, key: bytes, node: int) -> None:
        self._ask("Transfer", TransferRequest(key=key, node=node), TransferResponse)

    def verify(self, key: bytes, *, system: bool = False) -> VerifyResponse:
        request = VerifyRequest(key=key, system=system)
        return self._ask("Verify", request, VerifyResponse, _HASHING_SECONDS)

    def split(self, key: bytes) -> None:
        self._ask("Split", SplitRequest(key=key), SplitResponse, _WEIGHING_SECONDS)

    def users(self) -> list[User]:
        return self._ask("Users", UsersRequest(), UserList).users[:]

    def change_user(self, request: ChangeUserRequest) -> list[int]:
        """Returns the nodes that have not heard of it."""
        try:
            return self._ask("ChangeUser", request, ChangeUserResponse).unreached[:]
        except _Unanswered as error:
            raise OutcomeUnknown(f"{error}; see `kvctl user list`, and repeat it") from None
        except _Refused as error:
            raise ConditionFailed(str(error)) from None

    def begin_restore(self, source: str, last_version: int) -> None:
        request = BeginRestoreRequest(source=source, last_version=last_version)
        self._insist("BeginRestore", request, BeginRestoreResponse)

    def end_restore(self, source: str, users: list[User]) -> int:
        request = EndRestoreRequest(source=source, users=users)
        return self._insist("EndRestore", request, EndRestoreResponse).version

    # These make their change as they are iterated, and end when it is complete.

    def merge(self, key: bytes) -> Iterator[Progress]:
        return self._follow("Merge", MergeRequest(key=key))

    def add_node(self, id: int, address: str, zone: str = "") -> Iterator[Progress]:
        return self._follow("AddNode", AddNodeRequest(id=id, address=address, zone=zone))

    def drain_node(self, id: int) -> Iterator[Progress]:
        return self._follow("DrainNode", NodeRequest(id=id))

    def remove_node(self, id: int) -> Iterator[Progress]:
        return self._follow("RemoveNode", NodeRequest(id=id))

    def _follow(self, method: str, request: Message) -> Iterator[Progress]:
        while not (progress := self._insist(method, request, Progress)).done:
            yield progress

    def _insist(self, method: str, request: Message, answer: type[M]) -> M:
        """The node that is asked may die meanwhile, or be the one that is removed."""
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return self._ask(method, request, answer, _WEIGHING_SECONDS)
            except _Unanswered:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def _ask(self, method: str, request: Message, answer: type[M], extra_seconds: float = 0) -> M:
        address, status = self._survey()
        if isinstance(status, StatusResponse):  # the call itself may need other rights
            self._discovered = {node.id: node.address for node in status.nodes}
        try:
            data = self._call(address, method, request, self._timeout + extra_seconds)
        except Ended as ending:
            if kind := _ERRORS.get(ending.status):
                raise kind(ending.details) from None
            raise _Unanswered(f"the node at {address} says: {ending.details}") from None
        except Disconnected:
            raise _Unanswered(f"the node at {address} did not answer") from None
        return answer.FromString(data)

    def _survey(self) -> tuple[str, StatusResponse | PermissionDenied]:
        answers: list[tuple[str, StatusResponse]] = []
        failures: dict[str, Disconnected] = {}
        deadline = time.monotonic() + self._timeout
        while True:
            for address in dict.fromkeys([*self._endpoints, *self._discovered.values()]):
                try:
                    seconds = min(self._timeout, _CONTACT_SECONDS)
                    data = self._call(address, "Status", StatusRequest(), seconds)
                except Disconnected as error:
                    failures[address] = error
                    continue
                answers.append((address, status := StatusResponse.FromString(data)))
                if 2 * _nodes_up(status) > len(status.nodes):
                    break
            if answers:
                return max(answers, key=lambda answer: _nodes_up(answer[1]))
            for address, failure in failures.items():
                if isinstance(failure, Ended) and failure.is_denial:
                    return address, PermissionDenied(failure.details)
            if time.monotonic() + 0.1 >= deadline:
                raise Unavailable(no_answer(self._endpoints, failures))
            time.sleep(0.1)

    def _call(self, address: str, method: str, request: Message, timeout: float) -> bytes:
        async def call() -> bytes:
            route = f"/kvstore.v1.Admin/{method}"
            with closing(self._network.open(address, route, timeout)) as stream:
                async with asyncio.timeout(timeout):
                    await stream.send(request.SerializeToString(), is_last=True)
                    return await stream.receive()

        try:
            return self._thread.run(call())
        except TimeoutError:
            raise Disconnected from None


def _nodes_up(status: StatusResponse) -> int:
    return sum(node.up for node in status.nodes)
