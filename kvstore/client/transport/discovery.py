"""Finds the node for an admin call: the one of our cluster that sees most of the cluster."""

import asyncio
from contextlib import closing

from google.protobuf.message import DecodeError

from kvstore.client.cluster_pin import Cluster, Pin
from kvstore.client.transport import admin_rpc
from kvstore.client.transport.pool import no_answer
from kvstore.errors import PermissionDenied, Unavailable
from kvstore.net import streams
from kvstore.net.dialling import TcpNetwork
from kvstore.net.streams import Disconnected, Ended
from kvstore.tasks import Signal
from kvstore.v1.admin_pb2 import StatusRequest, StatusResponse
from kvstore.v1.kv_pb2 import BatchResponse

Status = StatusResponse | PermissionDenied

_CONTACT_SECONDS = 1.0


class Discovery:
    """One search, which asks the endpoints and the `members` for their status, all at once."""

    def __init__(
        self, network: TcpNetwork, pin: Pin, endpoints: list[str], members: list[str]
    ) -> None:
        self._network = network
        self._pin = pin
        self._endpoints = endpoints
        self._addresses = [*dict.fromkeys([*endpoints, *members])]
        self._answers: dict[str, Status] = {}
        self._clusters: dict[str, Cluster] = {}
        self._failures: dict[str, Exception] = {}
        self._heard = Signal()

    async def find(self, timeout: float) -> tuple[str, Status]:
        now = asyncio.get_running_loop().time
        began, asking = now(), [asyncio.create_task(self._ask(at)) for at in self._addresses]
        try:
            while (left := began + timeout - now()) > 0:
                await self._heard.wait(min(left, 0.1))
                self._pin.choose(self._endpoints, self._clusters, self._failures, now())
                if found := self._best(is_late=now() - began > min(timeout / 2, _CONTACT_SECONDS)):
                    return found
        finally:
            for task in asking:
                task.cancel()
            await asyncio.wait(asking)
        raise Unavailable(
            no_answer(self._endpoints, self._failures, is_undecided=bool(self._answers))
        )

    def _best(self, is_late: bool) -> tuple[str, Status] | None:
        """None while it is worth waiting for more answers."""
        answers, addresses = self._answers, self._addresses
        ours = [at for at in addresses if at in answers and self._pin.accepts(self._clusters[at])]
        silent = [at for at in addresses if at not in answers and at not in self._failures]
        is_final = is_late or not silent
        if ours:
            best = max(ours, key=lambda at: _share_up(answers[at]))
            if is_final or (_share_up(answers[best]) > 0.5 and addresses[0] not in silent):
                return best, answers[best]
        elif is_final and not answers:
            for address, failure in self._failures.items():
                if isinstance(failure, Ended) and failure.is_denial:
                    return address, PermissionDenied(failure.details)
        return None

    async def _ask(self, address: str) -> None:
        while address not in self._answers:
            try:
                cluster, status = await self._identify(address)
                if objection := self._pin.objection_to(cluster):
                    raise Disconnected(objection)
                self._clusters[address], self._answers[address] = cluster, status
            except (Disconnected, DecodeError) as error:
                self._failures[address] = error
            self._heard.notify()
            await asyncio.sleep(0.1)

    async def _identify(self, address: str) -> tuple[Cluster, Status]:
        try:
            status = await admin_rpc.call(
                self._network, address, "Status", StatusRequest(), _CONTACT_SECONDS
            )
        except Ended as ending:
            if ending.status != streams.PERMISSION_DENIED:
                raise
            # A user who may not see the status may still split a range, and only in our cluster.
            with closing(self._network.open(address, streams.BATCH, _CONTACT_SECONDS)) as stream:
                greeting = BatchResponse.FromString(await stream.receive())
            return Cluster.of(greeting.topology), PermissionDenied(ending.details)
        return Cluster.of(status), status


def _share_up(status: Status) -> float:
    if isinstance(status, PermissionDenied):
        return 0
    return sum(node.up for node in status.nodes) / len(status.nodes)
