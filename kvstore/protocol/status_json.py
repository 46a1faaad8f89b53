"""A cluster's parts as plain data, for `kvctl --json` and the dashboard."""

from typing import Any

from kvstore.v1.admin_pb2 import NodeStatus, RangeStatus, TransactionStatus


def describe_node(node: NodeStatus, ranges: list[RangeStatus]) -> dict[str, Any]:
    held = [r for r in ranges if node.id in r.replicas]
    led = [r for r in held if r.leader == node.id]
    return {
        "id": node.id,
        "address": node.address,
        "zone": node.zone or None,
        "state": _state_of(node),
        "up": node.up,
        "dead": node.dead,
        "standing": node.standing,
        "leaders": len(led),
        "replicas": len(held),
        "size": sum(r.report.size for r in held),
        "load": sum(r.report.load for r in led),
        "lag": sum(r.report.lag.get(node.id, 0) for r in held),
        "clock_offset_ms": round(node.clock_offset_ns / 1e6, 1) + 0.0 if node.up else None,
    }


def _state_of(node: NodeStatus) -> str:
    if not node.up:
        return "dead" if node.dead else "down"
    return "full" if node.disk_is_full else "stalled" if node.condition.disk_is_stalled else "up"


def describe_range(r: RangeStatus, is_system: bool) -> dict[str, Any]:
    return {
        "id": r.id,
        "start": None if is_system else r.span.start,
        "end": None if is_system else r.span.end or None,
        "leader": r.leader or None,
        "replicas": list(r.replicas),
        "learners": list(r.learners),
        "size": r.report.size,
        "load": r.report.load,
        "lag": dict(sorted(r.report.lag.items())),
        "sending": dict(sorted(r.report.sending.items())),
        "under_replicated": r.under_replicated,
        "kept": r.kept,
    }


def describe_transaction(txn: TransactionStatus) -> dict[str, Any]:
    return {
        "id": txn.id.hex(),
        "state": "committed" if txn.committed else "xa" if txn.gid else "preparing",
        "age_ms": txn.age_ns // 10**6,
        "intents": txn.intents,
        "ranges": sorted(txn.ranges),
        "anchor": txn.anchor,
    }
