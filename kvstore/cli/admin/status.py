"""Commands that look at a cluster."""

from itertools import starmap
from typing import Any

import click

from kvstore import ConditionFailed, Unavailable
from kvstore.cli import output
from kvstore.cli.session import Command, Session
from kvstore.protocol import health
from kvstore.protocol.status_json import describe_node, describe_range, describe_transaction
from kvstore.text import format_size, quote
from kvstore.v1.admin_pb2 import RangeStatus, StatusResponse

_OLD_SECONDS = 5


@click.command(cls=Command)
def status(session: Session) -> None:
    """Show the nodes and what is wrong. The exit status is 0 only if nothing is."""
    cluster = session.admin.status()
    every_range = [*cluster.system_ranges, *cluster.ranges]
    nodes = [describe_node(node, cluster.ranges[:]) for node in cluster.nodes]
    counts = {
        "ranges": len(cluster.ranges),
        "leaderless": sum(not r.leader for r in every_range),
        "under_replicated": sum(r.under_replicated for r in every_range),
        "moving": sum(bool(r.learners) for r in every_range),
        "size": sum(r.report.size for r in cluster.ranges),
        "prepared": (root := cluster.system_ranges[0].report).prepared,
    }
    problems, is_complete = health.problems(cluster), bool(cluster.version)
    if session.json:
        summary = {
            "cluster": cluster.cluster_id.hex(),
            "name": cluster.cluster_name or None,
            "version": max(1, cluster.version),
            "seen_by": cluster.node,
            "healthy": not problems if problems or is_complete else None,
            "problems": [problem._asdict() for problem in problems],
        }
        output.document({**summary, "nodes": nodes, **counts})
    else:
        header = "NODE ADDRESS ZONE STATE LEADERS REPLICAS SIZE LOAD LAG CLOCK"
        output.table(header.split(), map(_node_row, nodes))
        print(
            f"\nRanges: {counts['ranges']}, with {format_size(counts['size'])}, and "
            f"{len(cluster.system_ranges)} of the store's own. "
            f"Under-replicated: {counts['under_replicated']}. Moving: {counts['moving']}. "
            f"Prepared transactions: {counts['prepared']}."
        )
        print(_identity(cluster))
        if not problems and is_complete:
            print("All is well.")
    if not is_complete:
        output.warn(
            f"node {cluster.node} has answered, and its release does not report full disks, broken "
            "links or a wrong cluster time"
        )
    if root.prepared and (age := (cluster.clock - root.oldest_prepared_at) / 1e9) > _OLD_SECONDS:
        output.warn(
            f"transaction {quote(root.oldest_gid)} has been prepared for {age:.0f} s, and "
            "holds its locks; see `kvctl xa list`"
        )
    if problems:
        error = Unavailable if problems[0].is_outage else ConditionFailed
        raise error("\n- ".join(["the cluster is not healthy:", *(p.message for p in problems)]))


def _identity(cluster: StatusResponse) -> str:
    name = f"{quote(cluster.cluster_name.encode())}, " if cluster.cluster_name else ""
    version = max(1, cluster.version)
    line = f"Cluster: {name}id {cluster.cluster_id.hex()}, version {version}."
    newest = max(node.condition.highest_version for node in cluster.nodes)
    awaited = [
        f"{node.id}" if node.up else f"{node.id} (or its return, as it is down)"
        for node in cluster.nodes
        if node.condition.highest_version < newest
    ]
    if newest > version and awaited:
        line += f" Version {newest} waits for an upgrade of node {', '.join(awaited)}."
    return line


def _node_row(node: dict[str, Any]) -> list[object]:
    state = node["state"]
    return [
        *(node["id"], node["address"], node["zone"] or "-"),
        state if node["standing"] == "active" else f"{state},{node['standing']}",
        *(node["leaders"], node["replicas"], format_size(node["size"]), f"{node['load']}/s"),
        node["lag"],
        f"{node['clock_offset_ms']:+} ms" if node["up"] else "-",
    ]


@click.command(cls=Command)
@click.option("--all", "system", is_flag=True, help="Those with the store's own records too.")
def ranges(session: Session, system: bool) -> None:
    """List the ranges with their leaders, replicas, size and load."""
    cluster = session.admin.status()
    found = [(r, True) for r in cluster.system_ranges if system]
    found += [(r, False) for r in cluster.ranges]
    header = "RANGE START END LEADER REPLICAS SIZE LOAD NOTES"
    session.report_list(starmap(describe_range, found), header, starmap(_range_row, found))


def _range_row(r: RangeStatus, is_system: bool) -> list[object]:
    report, notes = r.report, ["under-replicated"] * r.under_replicated
    for node in sorted({*r.learners, *report.sending, *report.lag}):
        if node in report.sending:
            notes.append(f"sent {format_size(report.sending[node])} to node {node}")
        elif node in r.learners:
            notes.append(f"moving to node {node}")
        else:
            notes.append(f"node {node} is {report.lag[node]} behind")
    span = ("(system)", "-") if is_system else (r.span.start or "(first)", r.span.end or "(last)")
    return [
        *(r.id, *span, r.leader or "none", ",".join(map(str, r.replicas))),
        *(format_size(report.size), f"{report.load}/s", "; ".join(notes) or "-"),
    ]


@click.command(cls=Command)
def txns(session: Session) -> None:
    """List the transactions that are in the middle of a two-phase commit."""
    found = [*map(describe_transaction, session.admin.transactions().transactions)]
    session.report_list(found, "ID STATE AGE_MS INTENTS RANGES ANCHOR")


@click.command(cls=Command)
def verify(session: Session) -> None:
    """Compare each range's replicas by hash, at one point in its log."""
    reports: list[dict[str, Any]] = []
    rows: list[list[object]] = []
    cluster = session.admin.status()
    for number, r in enumerate([*cluster.ranges, *cluster.system_ranges]):
        replicas = session.admin.verify(r.span.start, system=number >= len(cluster.ranges)).replicas
        digests = {str(replica.node): replica.digest.hex() or None for replica in replicas}
        problems = [replica.problem for replica in replicas if replica.problem]
        differ = len(set(digests.values()) - {None}) > 1
        verdict = "different" if differ else "incomplete" if problems else "same"
        keys = max(replica.keys for replica in replicas)
        reports.append(
            {"id": r.id, "result": verdict, "keys": keys, "digests": digests, "problems": problems}
        )
        short = " ".join(f"{node}:{(digest or '?')[:8]}" for node, digest in digests.items())
        rows.append([r.id, verdict, keys, short])
    session.report_list(reports, "RANGE RESULT KEYS DIGESTS", rows)
    if different := [str(r["id"]) for r in reports if r["result"] == "different"]:
        raise ConditionFailed(
            f"the replicas of range {', '.join(different)} differ; stop the odd node"
        )
    if problems := [problem for r in reports for problem in r["problems"]]:
        raise Unavailable(f"not every replica was compared: {problems[0]}")
