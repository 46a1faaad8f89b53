"""The admin API, blocking. It is what kvctl uses."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import closing
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.cluster_pin import Cluster, Pin
from kvstore.client.transport.pool import no_answer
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
from kvstore.tasks import Signal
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
from kvstore.v1.kv_pb2 import BatchResponse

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
        self._discovered: dict[int, str] = {}
        self._timeout = timeout

    def status(self) -> StatusResponse:
        """From the node that sees most of the cluster."""
        _, status = self._thread.run(self._survey())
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
        address, status = self._thread.run(self._survey())
        if isinstance(status, StatusResponse):  # the call itself may need other rights
            self._discovered = {node.id: node.address for node in status.nodes}
        try:
            seconds = self._timeout + extra_seconds
            data = self._thread.run(self._call(address, method, request, seconds))
        except Ended as ending:
            if kind := _ERRORS.get(ending.status):
                raise kind(ending.details) from None
            raise _Unanswered(f"the node at {address} says: {ending.details}") from None
        except Disconnected as ending:
            cause = f": {ending}" if str(ending) else ""
            raise _Unanswered(f"the node at {address} did not answer{cause}") from None
        return answer.FromString(data)

    async def _survey(self) -> tuple[str, StatusResponse | PermissionDenied]:
        """Asks all nodes at once, and picks the one of our cluster that sees most of it."""
        addresses = [*dict.fromkeys([*self._endpoints, *self._discovered.values()])]
        answers: dict[str, StatusResponse | PermissionDenied] = {}
        clusters: dict[str, Cluster] = {}
        failures: dict[str, Exception | None] = {}
        heard, now = Signal(), asyncio.get_running_loop().time

        async def ask(address: str) -> None:
            while address not in answers:
                try:
                    cluster, status = await self._identify(address)
                    if objection := self._pin.objection_to(cluster):
                        raise Disconnected(objection)
                    clusters[address], answers[address] = cluster, status
                except (Disconnected, DecodeError) as error:
                    failures[address] = error
                heard.notify()
                await asyncio.sleep(0.1)

        began, asking = now(), [asyncio.create_task(ask(address)) for address in addresses]
        try:
            while (left := began + self._timeout - now()) > 0:
                await heard.wait(min(left, 0.1))
                self._pin.choose(self._endpoints, clusters, failures)
                ours = [at for at in addresses if at in answers and self._pin.accepts(clusters[at])]
                silent = [at for at in addresses if at not in answers and at not in failures]
                is_late = now() - began > min(self._timeout / 2, _CONTACT_SECONDS)
                if ours:
                    best = max(ours, key=lambda at: _share_up(answers[at]))
                    will_do = _share_up(answers[best]) > 0.5 and addresses[0] not in silent
                    if will_do or is_late or not silent:
                        return best, answers[best]
                elif not answers and (is_late or not silent):
                    for address, failure in failures.items():
                        if isinstance(failure, Ended) and failure.is_denial:
                            return address, PermissionDenied(failure.details)
        finally:
            for task in asking:
                task.cancel()
            await asyncio.wait(asking)
        raise Unavailable(no_answer(self._endpoints, failures, is_undecided=bool(answers)))

    async def _identify(self, address: str) -> tuple[Cluster, StatusResponse | PermissionDenied]:
        try:
            data = await self._call(address, "Status", StatusRequest(), _CONTACT_SECONDS)
        except Ended as ending:
            if ending.status != streams.PERMISSION_DENIED:
                raise
            # A user who may not see the status may still split a range, and only in our cluster.
            with closing(self._network.open(address, streams.BATCH, _CONTACT_SECONDS)) as stream:
                greeting = BatchResponse.FromString(await stream.receive())
            return Cluster.of(greeting.topology), PermissionDenied(ending.details)
        status = StatusResponse.FromString(data)
        return _cluster(status), status

    async def _call(self, address: str, method: str, request: Message, timeout: float) -> bytes:
        route = f"/kvstore.v1.Admin/{method}"
        with closing(self._network.open(address, route, timeout)) as stream:
            await stream.wait_connected()
            try:
                async with asyncio.timeout(timeout):
                    await stream.send(request.SerializeToString(), is_last=True)
                    return await stream.receive()
            except TimeoutError:
                raise Disconnected from None


def _cluster(status: StatusResponse) -> Cluster:
    name = status.cluster_name if status.HasField("cluster_name") else None
    return Cluster(status.cluster_id, name, [n.address for n in status.nodes if not n.stranger])


def _share_up(status: StatusResponse | PermissionDenied) -> float:
    if isinstance(status, PermissionDenied):
        return 0
    return sum(node.up for node in status.nodes) / len(status.nodes)
