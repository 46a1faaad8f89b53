"""The admin API, blocking. It is what kvctl uses."""

import time
from collections.abc import Iterator
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from kvstore.errors import InvalidRequest, Unavailable
from kvstore.net.grpc_options import CHANNEL_OPTIONS
from kvstore.v1.admin_pb2 import (
    AddNodeRequest,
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
    VerifyRequest,
    VerifyResponse,
)

M = TypeVar("M", bound=Message)

_CONTACT_SECONDS = 1.0
_HASHING_SECONDS = 3600
_WEIGHING_SECONDS = 30


class _Unanswered(Unavailable):
    """Unlike a refusal, it may pass."""


class Admin:
    def __init__(self, endpoints: list[str], timeout: float) -> None:
        self._endpoints = endpoints
        self._discovered: dict[int, str] = {}
        self._timeout = timeout

    def status(self) -> StatusResponse:
        """From the node that sees most of the cluster."""
        return self._survey()[1]

    def transactions(self) -> TransactionsResponse:
        return self._ask("Transactions", TransactionsRequest(), TransactionsResponse)

    def transfer(self, key: bytes, node: int) -> None:
        self._ask("Transfer", TransferRequest(key=key, node=node), TransferResponse)

    def verify(self, key: bytes, *, system: bool = False) -> VerifyResponse:
        request = VerifyRequest(key=key, system=system)
        return self._ask("Verify", request, VerifyResponse, _HASHING_SECONDS)

    def split(self, key: bytes) -> None:
        self._ask("Split", SplitRequest(key=key), SplitResponse, _WEIGHING_SECONDS)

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
        """The node that is asked may die meanwhile, or be the one that is removed."""
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                progress = self._ask(method, request, Progress, _WEIGHING_SECONDS)
            except _Unanswered:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
                continue
            if progress.done:
                return
            yield progress
            deadline = time.monotonic() + self._timeout

    def _ask(self, method: str, request: Message, answer: type[M], extra_seconds: float = 0) -> M:
        address, status = self._survey()
        self._discovered = {node.id: node.address for node in status.nodes}
        try:
            return answer.FromString(_call(address, method, request, self._timeout + extra_seconds))
        except grpc.RpcError as error:
            if error.code() is grpc.StatusCode.INVALID_ARGUMENT:
                raise InvalidRequest(error.details() or "") from None
            if error.code() is grpc.StatusCode.FAILED_PRECONDITION:
                raise Unavailable(error.details() or "") from None
            raise _Unanswered(f"the node at {address} says: {error.details()}") from None

    def _survey(self) -> tuple[str, StatusResponse]:
        answers = []
        problem = f"no node answered at {', '.join(self._endpoints)}"
        deadline = time.monotonic() + self._timeout
        while True:
            for address in dict.fromkeys([*self._endpoints, *self._discovered.values()]):
                try:
                    seconds = min(self._timeout, _CONTACT_SECONDS)
                    data = _call(address, "Status", StatusRequest(), seconds)
                except grpc.RpcError as error:
                    if (error.details() or "").startswith("node "):
                        problem = error.details() or problem
                    continue
                answers.append((address, status := StatusResponse.FromString(data)))
                if 2 * _nodes_up(status) > len(status.nodes):
                    break
            if answers:
                return max(answers, key=lambda answer: _nodes_up(answer[1]))
            if time.monotonic() + 0.1 >= deadline:
                raise Unavailable(problem)
            time.sleep(0.1)


def _nodes_up(status: StatusResponse) -> int:
    return sum(node.up for node in status.nodes)


def _call(address: str, method: str, request: Message, timeout: float) -> bytes:
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        call: Any = channel.unary_unary(f"/kvstore.v1.Admin/{method}")
        data: bytes = call(request.SerializeToString(), timeout=timeout)
        return data
