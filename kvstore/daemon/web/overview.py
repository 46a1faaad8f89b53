"""All that the dashboard shows, as one node sees it. It is not a public API."""

import asyncio
from contextlib import suppress
from typing import Any

from kvstore.daemon.web.cluster_metrics import ClusterMetrics
from kvstore.protocol import health
from kvstore.protocol.status_json import describe_node, describe_range, describe_transaction
from kvstore.server.metrics import BUCKET_SECONDS
from kvstore.server.node import Node
from kvstore.server.peers.router import Router
from kvstore.text import escape
from kvstore.v1.admin_pb2 import TransactionsRequest
from kvstore.v1.peer_pb2 import ReadTraffic, Traffic
from txn.clock import SECOND
from txn.context import RequestContext
from txn.errors import Refused

_MOST_TRANSACTIONS = 20


async def overview(node: Node, cluster_metrics: ClusterMetrics) -> dict[str, Any]:
    transport, admin = node.parts.transport, node.parts.admin
    now = transport.clock.now()
    traffic, txns, feeds, sagas = await asyncio.gather(
        asyncio.gather(*(_traffic_of(transport.router, id) for id in transport.nodes.addresses)),
        admin.transactions(TransactionsRequest(), RequestContext.lasting(0)),
        cluster_metrics.feeds.get(0.2),
        cluster_metrics.sagas.get(0.2),
    )
    status, oldest_first = admin.describe(), txns.transactions[:]
    shown = [[t for t in oldest_first if bool(t.gid) is is_xa] for is_xa in (False, True)]
    open_ones, prepared = ([*map(describe_transaction, s[:_MOST_TRANSACTIONS])] for s in shown)
    ranges = [describe_range(r, True) for r in status.system_ranges]
    ranges += [describe_range(r, False) for r in status.ranges]
    return {
        "node": node.id,
        "seconds": now / SECOND,
        "max_offset_ms": transport.clock.max_offset_ns / 1e6,
        "problems": [problem.message for problem in health.problems(status)],
        "nodes": [describe_node(member, status.ranges[:]) for member in status.nodes],
        "ranges": [*map(_as_text, ranges)],
        "buckets": BUCKET_SECONDS,
        "traffic": {id: counts for answer in traffic for id, counts in answer.items()},
        "transactions": [*map(_as_text, open_ones)],
        "prepared": [*map(_as_text, prepared)],
        "feeds": feeds
        and {
            escape(name): {"prefix": escape(p.prefix), "behind_s": max(0, now - p.version) / SECOND}
            for name, p in feeds.items()
        },
        "sagas": sagas and {escape(type.encode()): counts for type, counts in sagas.items()},
    }


async def _traffic_of(router: Router, id: int) -> dict[int, dict[str, list[int]]]:
    with suppress(Refused):
        traffic = await router.call_node(id, ReadTraffic(), Traffic, RequestContext.lasting(0))
        return {id: {"reads": traffic.reads[:], "writes": traffic.writes[:]}}
    return {}


def _as_text(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: escape(v) if isinstance(v, bytes) else v for name, v in fields.items()}
