"""A client's connections, and its cache of the ranges and their leaders."""

import asyncio
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Generic, TypeVar

from kvstore.client.cluster_pin import Cluster, Pin
from kvstore.client.transport.connection import Connection, LoopConnection
from kvstore.errors import InvalidRequest
from kvstore.net.streams import Disconnected, Ended, Network
from kvstore.protocol.keyspace import USER
from kvstore.tasks import Signal, Tasks
from kvstore.v1.kv_pb2 import BatchResponse, Topology
from txn.clock import SECOND

C = TypeVar("C", bound=Connection)


class Target:
    """What all of a client's pools know about its cluster."""

    def __init__(self, endpoints: list[str], pin: Pin) -> None:
        self.endpoints = endpoints
        self.pin = pin
        self.addresses: dict[int, str] = {}
        self.metadata_edition = 0
        self.version = 0
        """The cluster version, which says what every node understands."""
        self.clock = 0, 0.0
        """A node's clock, and the monotonic time here when it was heard."""

    def time_at(self, now: float) -> int:
        """An estimate, good enough to date a request. This machine's wall clock plays no part."""
        clock, heard_at = self.clock
        return clock + int((now - heard_at) * SECOND)


class Pool(ABC, Generic[C]):
    """For one event loop, or for one blocking caller at a time."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._by_address: dict[str, C] = {}
        self._by_node: dict[int, Connection] = {}
        self._starts = [b""]
        self._user_starts = [b""]
        self._leaders = [0]  # for each start
        self._leader_of: dict[int, tuple[int, int]] = {}  # term and node, by range
        self._round_robin = count()

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def _wait_for_batch(self, seconds: float) -> None:
        """Returns at the latest when a node has described the cluster."""

    @abstractmethod
    def _dial(self, address: str) -> None:
        """Begin to connect, unless that is under way or has only just failed."""

    def range_number(self, key: bytes) -> int:
        """Which range a user's key is in, counted from the first."""
        return bisect_right(self._user_starts, key)

    def pick(self, key: bytes, avoid: Connection | None = None) -> Connection | None:
        """The leader if it is connected, or else any node, since all of them forward.

        `key` begins with the byte of its key space.
        """
        leader = self._leaders[bisect_right(self._starts, key) - 1]
        best = self._by_node.get(leader)
        if best is not None and best.is_ready and best is not avoid:
            return best
        ready = [c for c in self._by_address.values() if c.is_ready and c is not avoid]
        if avoid is not None or not ready:
            for address in *self.target.endpoints, *self.target.addresses.values():
                self._dial(address)
        elif leader in self.target.addresses:
            self._dial(self.target.addresses[leader])
        if ready:
            return ready[next(self._round_robin) % len(ready)]
        return avoid if avoid is not None and avoid.is_ready else None

    @property
    def denial(self) -> str:
        """Why a node has refused this client, once no other is left that might accept it."""
        errors = [connection.last_error for connection in self._by_address.values()]
        denials = [str(e) for e in errors if isinstance(e, Ended) and e.is_denial]
        return denials[0] if denials and all(errors) else ""

    @property
    def why_no_answer(self) -> str:
        errors = {address: c.last_error for address, c in self._by_address.items()}
        is_undecided = not self.target.pin.cluster and any(
            c.topology for c in self._by_address.values()
        )
        return no_answer(self.target.endpoints, errors, is_undecided=is_undecided)

    async def wait_for_topology(self, seconds: float) -> None:
        """Raises InvalidRequest if the endpoints leave it open which cluster is meant."""
        await self._wait_for_batch(seconds)
        self._accept_nodes()

    def _on_batch(self, connection: Connection, batch: BatchResponse) -> None:
        if not connection.is_ready:
            if connection.topology and (
                why := self.target.pin.objection_to(Cluster.of(connection.topology))
            ):
                raise Disconnected(why)
            with suppress(InvalidRequest):  # each caller finds that out for itself
                self._accept_nodes()
            return
        self.target.clock = connection.clock
        if batch.HasField("topology"):
            self._learn(connection, batch.topology)

    def _accept_nodes(self) -> None:
        """Begin to use the nodes that have spoken, as far as they are of this client's cluster."""
        spoken = {c: c.topology for c in self._by_address.values() if c.topology and not c.is_ready}
        answers = {c.address: Cluster.of(topology) for c, topology in spoken.items()}
        failed = [address for address, c in self._by_address.items() if c.has_failed]
        self.target.pin.choose(self.target.endpoints, answers, failed, self.now())
        for connection, topology in spoken.items():
            if self.target.pin.accepts(answers[connection.address]):
                connection.is_ready = True
                self.target.clock = connection.clock
                self._learn(connection, topology)

    def _learn(self, connection: Connection, topology: Topology) -> None:
        self._by_node[topology.node] = connection
        self.target.version = max(self.target.version, topology.version)
        # A node that is cut off knows less than we may have heard from others.
        if topology.roster_edition >= self.target.metadata_edition:
            self.target.metadata_edition = topology.roster_edition
            self.target.addresses = dict(sorted(topology.addresses.items()))
        routes, known = topology.routes[:], self._leader_of
        self._leader_of = {
            r.range: max((r.term, r.leader), known.get(r.range, (0, 0))) for r in routes
        }
        self._starts = [route.start for route in routes]
        self._user_starts = [start[1:] for start in self._starts if start.startswith(USER)]
        self._leaders = [self._leader_of[route.range][1] for route in routes]


class LoopPool(Pool[LoopConnection]):
    def __init__(self, target: Target, network: Network) -> None:
        super().__init__(target)
        self._network = network
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks(_report)
        self._topology_changed = Signal()

    def now(self) -> float:
        return self._loop.time()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        await self._tasks.close()
        await self._network.close()

    async def _wait_for_batch(self, seconds: float) -> None:
        await self._topology_changed.wait(seconds)

    def _dial(self, address: str) -> None:
        if address not in self._by_address:
            self._by_address[address] = LoopConnection(address, self._network, self._on_batch)
        connection = self._by_address[address]
        if connection.task is None or connection.task.done():
            connection.task = self._tasks.spawn(connection.run())

    def _learn(self, connection: Connection, topology: Topology) -> None:
        self._topology_changed.notify()
        super()._learn(connection, topology)


def no_answer(
    endpoints: list[str], errors: Mapping[str, Exception | None], *, is_undecided: bool
) -> str:
    if is_undecided:
        return "too few endpoints have answered to tell which cluster is meant"
    for address, error in errors.items():
        if trouble := str(error or ""):
            return f"cannot talk to the node at {address}: {trouble}"
    return f"no node answered at {', '.join(endpoints)}"


def _report(error: BaseException) -> None:
    context = {"message": "a kvstore connection failed", "exception": error}
    asyncio.get_running_loop().call_exception_handler(context)
