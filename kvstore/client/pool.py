"""A client's connections, and its guess at which node leads which keys."""

import asyncio
from bisect import bisect_right
from collections.abc import Mapping
from itertools import count

from kvstore.client.connection import Connection
from kvstore.keyspace import USER
from kvstore.net.streams import Ended, Network
from kvstore.tasks import Signal, Tasks
from kvstore.v1.kv_pb2 import BatchResponse, Topology
from txn.clock import SECOND


class Pool:
    def __init__(self, endpoints: list[str], network: Network) -> None:
        self.endpoints = endpoints
        self._network = network
        self._tasks = Tasks(_report)
        self._by_address: dict[str, Connection] = {}
        self._by_node: dict[int, Connection] = {}
        self._cluster_id = b""
        self._addresses: dict[int, str] = {}
        self._starts = [b""]
        self._user_starts = [b""]
        self._leaders = [0]  # for each start
        self._leader_of: dict[int, tuple[int, int]] = {}  # term and node, by range
        self._roster_edition = 0
        self._turn = count()
        self._clock, self._clock_heard_at = 0, 0.0
        self._news = Signal()

    def range_number(self, key: bytes) -> int:
        """Of a user's key."""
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
            for address in *self.endpoints, *self._addresses.values():
                self._dial(address)
        elif leader in self._addresses:
            self._dial(self._addresses[leader])
        if ready:
            return ready[next(self._turn) % len(ready)]
        return avoid if avoid is not None and avoid.is_ready else None

    @property
    def denial(self) -> str:
        """Why a node has refused this client, once no other is left that might accept it."""
        endings = [connection.ending for connection in self._by_address.values()]
        denials = [str(e) for e in endings if isinstance(e, Ended) and e.is_denial]
        return denials[0] if denials and all(endings) else ""

    @property
    def silence(self) -> str:
        return no_answer(self.endpoints, {a: c.ending for a, c in self._by_address.items()})

    async def wait_for_news(self, seconds: float) -> None:
        await self._news.wait(seconds)

    def cluster_time(self) -> int:
        """An estimate, good enough to date a request. This machine's wall clock plays no part."""
        elapsed = asyncio.get_running_loop().time() - self._clock_heard_at
        return self._clock + int(elapsed * SECOND)

    async def close(self) -> None:
        await self._tasks.close()
        await self._network.close()

    def _dial(self, address: str) -> None:
        if address not in self._by_address:
            self._by_address[address] = Connection(address, self._network, self._on_news)
        connection = self._by_address[address]
        if not connection.is_running:
            connection.is_running = True
            self._tasks.spawn(connection.run())

    def _on_news(self, connection: Connection, batch: BatchResponse) -> None:
        self._clock, self._clock_heard_at = batch.clock, asyncio.get_running_loop().time()
        if batch.HasField("topology"):
            self._by_node[batch.topology.node] = connection
            self._learn(batch.topology)
            self._news.notify()

    def _learn(self, topology: Topology) -> None:
        if topology.cluster_id != self._cluster_id:
            self._cluster_id, self._roster_edition, self._leader_of = topology.cluster_id, 0, {}
        # A node that is cut off knows less than we may have heard from others.
        if topology.roster_edition >= self._roster_edition:
            self._roster_edition = topology.roster_edition
            self._addresses = dict(sorted(topology.addresses.items()))
        routes, known = topology.routes[:], self._leader_of
        self._leader_of = {
            r.range: max((r.term, r.leader), known.get(r.range, (0, 0))) for r in routes
        }
        self._starts = [route.start for route in routes]
        self._user_starts = [start[1:] for start in self._starts if start.startswith(USER)]
        self._leaders = [self._leader_of[route.range][1] for route in routes]


def no_answer(endpoints: list[str], endings: Mapping[str, Exception | None]) -> str:
    for address, ending in endings.items():
        if trouble := str(ending or ""):
            return f"cannot talk to the node at {address}: {trouble}"
    return f"no node answered at {', '.join(endpoints)}"


def _report(error: BaseException) -> None:
    context = {"message": "a kvstore connection failed", "exception": error}
    asyncio.get_running_loop().call_exception_handler(context)
