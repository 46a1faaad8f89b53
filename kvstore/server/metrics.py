"""What a node counts as it works. It is cheap enough for every request."""

from bisect import bisect_left
from collections import Counter, defaultdict

from google.protobuf.message import Message

from kvstore.v1.kv_pb2 import GetEachResponse
from kvstore.v1.peer_pb2 import ReadTraffic, Traffic
from txn.clock import SECOND
from txn.context import RequestContext
from txn.v1.data_pb2 import Failure, Outcome, Write

BUCKET_SECONDS = [0.00025 * 2**power for power in range(16)]
_BUCKET_NS = [round(seconds * SECOND) for seconds in BUCKET_SECONDS]


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(_BUCKET_NS) + 1)
        """The last is for what exceeds all bounds."""
        self.total_ns = 0

    def observe(self, ns: int, times: int = 1) -> None:
        self.counts[bisect_left(_BUCKET_NS, ns)] += times
        self.total_ns += ns * times


class NodeMetrics:
    def __init__(self) -> None:
        self.calls: defaultdict[str, Histogram] = defaultdict(Histogram)
        """By kind. Each member of a bundle counts as a call."""
        self.failures: Counter[int] = Counter()
        """By code."""
        self.conflicts = self.uncertainty_restarts = self.elections_won = 0
        self.syncs = Histogram()

    def count(self, kind: str, request: Message, response: Message, ns: int) -> None:
        calls, failure = 1, response
        if isinstance(response, Outcome):
            failure = response.failure
            if versions := response.versions[:]:
                calls = len(versions) - (skipped := versions.count(0))
                if isinstance(request, Write) and request.bundle.size:
                    self.conflicts += skipped
        elif isinstance(response, GetEachResponse):
            calls = len(response.versions) - len(response.skipped)
        if isinstance(failure, Failure) and failure.code:
            self.failures[failure.code] += 1
            self.conflicts += failure.code == Failure.CONFLICT
        self.calls["get" if kind == "get_each" else kind].observe(ns, calls)

    async def on_read_traffic(
        self, key: bytes, request: ReadTraffic, ctx: RequestContext
    ) -> Traffic:
        reads = zip(self.calls["get"].counts, self.calls["scan"].counts, strict=True)
        return Traffic(reads=map(sum, reads), writes=self.calls["commit"].counts)
