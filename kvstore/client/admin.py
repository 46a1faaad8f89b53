"""The admin API, blocking. It is what kvctl uses."""

import time
from collections.abc import Iterator
from typing import Any, cast

from google.protobuf.message import Message

from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.cluster_pin import Pin
from kvstore.client.transport import admin_rpc
from kvstore.client.transport.discovery import Discovery, Status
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
    ChangeUserRequest,
    EndRestoreRequest,
    MergeRequest,
    NodeRequest,
    Progress,
    SplitRequest,
    StatusResponse,
    TransactionsRequest,
    TransactionsResponse,
    TransferRequest,
    User,
    UsersRequest,
    VerifyRequest,
    VerifyResponse,
)

_VERIFY_SECONDS = 3600
_CHANGE_SECONDS = 30
"""These are added to the timeout, for calls that keep the node busy before it answers."""


class _Unanswered(Unavailable):
    """Unlike a refusal, this may not happen again if the call is retried."""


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
        self,
        endpoints: list[str],
        timeout: float,
        credentials: Credentials = NONE,
        pin: Pin | None = None,
    ) -> None:
        self._network = TcpNetwork(credentials)
        self._thread = LoopThread(self._network.close)
        self._endpoints = endpoints
        self._pin = pin or Pin()
        self._members: list[str] = []
        self._timeout = timeout

    def status(self) -> StatusResponse:
        """The status from the node that sees most of the cluster."""
        _, status = self._find_node()
        if isinstance(status, PermissionDenied):
            raise status
        return status

    def transactions(self) -> TransactionsResponse:
        return cast(TransactionsResponse, self._call("Transactions", TransactionsRequest()))

    def transfer(self, key: bytes, node: int) -> None:
        self._call("Transfer", TransferRequest(key=key, node=node))

    def verify(self, key: bytes, *, system: bool = False) -> VerifyResponse:
        request = VerifyRequest(key=key, system=system)
        return cast(VerifyResponse, self._call("Verify", request, _VERIFY_SECONDS))

    def split(self, key: bytes) -> None:
        self._call("Split", SplitRequest(key=key), _CHANGE_SECONDS)

    def users(self) -> list[User]:
        return list(self._call("Users", UsersRequest()).users)

    def change_user(self, request: ChangeUserRequest) -> list[int]:
        """Returns the nodes that have not heard of the change."""
        try:
            return list(self._call("ChangeUser", request).unreached)
        except _Unanswered as error:
            raise OutcomeUnknown(f"{error}; see `kvctl user list`, and repeat it") from None
        except _Refused as error:
            raise ConditionFailed(str(error)) from None

    def begin_restore(self, source: str, last_version: int) -> None:
        request = BeginRestoreRequest(source=source, last_version=last_version)
        self._call_retrying("BeginRestore", request)

    def end_restore(self, source: str, users: list[User]) -> int:
        request = EndRestoreRequest(source=source, users=users)
        return int(self._call_retrying("EndRestore", request).version)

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
        while not (progress := self._call_retrying(method, request)).done:
            yield progress

    def _call_retrying(self, method: str, request: Message) -> Any:
        """The node that is asked may die meanwhile, or be the one that is removed."""
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return self._call(method, request, _CHANGE_SECONDS)
            except _Unanswered:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def _call(self, method: str, request: Message, extra_seconds: float = 0) -> Any:
        address, status = self._find_node()
        if isinstance(status, StatusResponse):  # if it is denied, this call may still be allowed
            self._members = [node.address for node in status.nodes]
        try:
            seconds = self._timeout + extra_seconds
            return self._thread.run(
                admin_rpc.call(self._network, address, method, request, seconds)
            )
        except Ended as ending:
            if kind := _ERRORS.get(ending.status):
                raise kind(ending.details) from None
            raise _Unanswered(f"the node at {address} says: {ending.details}") from None
        except Disconnected as ending:
            cause = f": {ending}" if str(ending) else ""
            raise _Unanswered(f"the node at {address} did not answer{cause}") from None

    def _find_node(self) -> tuple[str, Status]:
        discovery = Discovery(self._network, self._pin, self._endpoints, self._members)
        return self._thread.run(discovery.find(self._timeout))
