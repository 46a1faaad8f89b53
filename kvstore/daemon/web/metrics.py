"""/metrics. docs/monitoring.md lists them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from kvstore.daemon.web.cluster_metrics import ClusterMetrics
from kvstore.net.authority import expiry_of
from kvstore.net.credentials import Certificates
from kvstore.protocol import health
from kvstore.saga.record import State
from kvstore.server.metrics import BUCKET_SECONDS, Histogram
from kvstore.server.node import Node
from kvstore.text import escape
from kvstore.v1.admin_pb2 import StatusResponse
from txn.clock import SECOND
from txn.store.outcomes import issue_time
from txn.v1.data_pb2 import Failure

TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Gathered(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


async def render(
    node: Node, cluster_metrics: ClusterMetrics, certificates: Certificates | None
) -> bytes:
    found = [*_of_work(node), *_of_cluster(node.parts.admin.describe())]
    if (feeds := await cluster_metrics.feeds.get()) is not None:
        now = node.parts.transport.clock.now()
        lags = {(escape(name),): max(0, now - p.version) / SECOND for name, p in feeds.items()}
        found.append(_gauges("feed_lag_seconds", "How far a feed is behind.", ["feed"], lags))
    if (sagas := await cluster_metrics.sagas.get()) is not None:
        counts = {(type, state): sagas[type][state] for type in sagas for state in State}
        found.append(_gauges("sagas", "Stored sagas.", ["type", "state"], counts))
    if certificates is not None:
        expiry = expiry_of(certificates).timestamp()
        found.append(_gauge("certificate_expiry_timestamp_seconds", "Of this node's.", expiry))
    return generate_latest(_Gathered([*found, *ProcessCollector(registry=None).collect()]))


def _of_work(node: Node) -> Iterator[Metric]:
    metrics = node.metrics
    calls = {(kind,): histogram for kind, histogram in sorted(metrics.calls.items())}
    yield _histograms("call_seconds", "Clients' calls that came in here.", ["kind"], calls)
    yield _histograms("sync_seconds", "Writing and syncing the log.", [], {(): metrics.syncs})
    failures = CounterMetricFamily("kvstore_failures", "Failed requests.", labels=["code"])
    for name, code in Failure.Code.items()[1:]:
        failures.add_metric([name.lower()], metrics.failures[code])
    yield failures
    yield CounterMetricFamily("kvstore_conflicts", "Commits that met another.", metrics.conflicts)
    yield CounterMetricFamily(
        "kvstore_uncertainty_restarts", "Reads that moved up.", metrics.uncertainty_restarts
    )
    yield CounterMetricFamily("kvstore_elections", "Elections won here.", metrics.elections_won)

    now, led = node.parts.transport.clock.now(), [replica for replica, _ in node.replicas.led()]
    oldest = min((issue_time(held.id) for r in led for held in r.machine.locks), default=now)
    age = max(0, now - oldest) / SECOND
    yield _gauge("oldest_lock_seconds", "Of a transaction, in the ranges led here.", age)
    yield _gauge("leaders", "Ranges led here.", len(led))
    yield _gauge("replicas", "Replicas held here.", len(node.replicas))
    is_full = node.parts.store.driver.disk_is_full
    yield _gauge("disk_full", "1 while this node's disk is full.", is_full)


def _of_cluster(status: StatusResponse) -> Iterator[Metric]:
    ranges, nodes = [*status.system_ranges, *status.ranges], status.nodes
    problems = Counter(problem.kind for problem in health.problems(status))
    yield _gauge("healthy", "1 while `kvctl status` finds no problem.", not problems)
    kinds = {(kind,): problems[kind] for kind in health.Kind}
    yield _gauges("problems", "What `kvctl status` finds wrong.", ["kind"], kinds)
    yield _gauge("cluster_version", "It rises when all nodes are upgraded.", status.version)
    ahead = max(n.condition.time_ahead_ns for n in nodes) / SECOND
    yield _gauge("time_ahead_seconds", "The cluster's time minus the wall clock, or 0.", ahead)
    up = {(n.id,): n.up for n in nodes}
    yield _gauges("node_up", "1 if it answers this node.", ["peer"], up)
    offsets = {(n.id,): n.clock_offset_ns / SECOND for n in nodes if n.up}
    yield _gauges("clock_offset_seconds", "Its clock minus this node's.", ["peer"], offsets)
    lags = {(n.id,): sum(r.report.lag.get(n.id, 0) for r in ranges) for n in nodes}
    yield _gauges("replication_lag_entries", "Log entries that it is behind.", ["peer"], lags)
    yield _gauge("ranges", "All ranges.", len(ranges))
    yield _gauge("ranges_leaderless", "They serve nothing.", sum(not r.leader for r in ranges))
    short = sum(r.under_replicated for r in ranges)
    yield _gauge("ranges_under_replicated", "Too few of their replicas work.", short)
    yield _gauge("data_bytes", "Current keys and values.", sum(r.report.size for r in ranges))
    yield _gauge("prepared_transactions", "They wait for a decision.", ranges[0].report.prepared)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return _gauges(name, meaning, [], {(): value})


def _gauges(name: str, meaning: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"kvstore_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric([*map(str, key)], value)
    return family


def _histograms(
    name: str, meaning: str, labels: list[str], found: Mapping[Any, Histogram]
) -> Metric:
    family = HistogramMetricFamily(f"kvstore_{name}", meaning, labels=labels)
    bounds = [*map(str, BUCKET_SECONDS), "+Inf"]
    for key, histogram in found.items():
        buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
        family.add_metric(key, buckets, histogram.total_ns / SECOND)
    return family
