"""Commands that look at a cluster and steer it."""

from collections import Counter
from typing import Any

import click

from kvstore import ConditionFailed, Unavailable
from kvstore.cli import output
from kvstore.cli.session import Command, Session, escapes_option
from kvstore.text import quote


@click.command(cls=Command)
@click.pass_obj
def status(session: Session) -> None:
    """Show the nodes, and whether every range has a leader."""
    cluster = session.admin.status()
    leaders = Counter(r.leader for r in cluster.ranges)
    replicas = Counter(node for r in cluster.ranges for node in r.replicas)
    nodes = [
        {
            "id": node.id,
            "address": node.address,
            "up": node.up,
            "leaders": leaders[node.id],
            "replicas": replicas[node.id],
            "clock_offset_ms": round(node.clock_offset_ns / 1e6, 1) + 0.0 if node.up else None,
        }
        for node in cluster.nodes
    ]
    total, leaderless = len(cluster.ranges), leaders[0]
    if session.json:
        summary = {"cluster": cluster.cluster_id.hex(), "seen_by": cluster.node}
        output.document({**summary, "nodes": nodes, "ranges": total, "leaderless": leaderless})
    else:
        rows = (
            [
                *(node["id"], node["address"], "up" if node["up"] else "down"),
                *(node["leaders"], node["replicas"]),
                f"{node['clock_offset_ms']:+} ms" if node["up"] else "-",
            ]
            for node in nodes
        )
        output.table(["NODE", "ADDRESS", "STATE", "LEADERS", "REPLICAS", "CLOCK"], rows)
    if leaderless:
        raise Unavailable(f"{leaderless} of {total} ranges have no leader; see `kvctl ranges`")


@click.command(cls=Command)
@click.pass_obj
def ranges(session: Session) -> None:
    """List the ranges with their leaders and replicas."""
    found = session.admin.status().ranges
    if session.json:
        output.documents(
            {
                "id": r.id,
                "start": r.span.start,
                "end": r.span.end or None,
                "leader": r.leader or None,
                "replicas": list(r.replicas),
            }
            for r in found
        )
    else:
        rows = (
            [
                *(r.id, r.span.start or "(first)", r.span.end or "(last)"),
                *(r.leader or "none", ",".join(map(str, r.replicas))),
            ]
            for r in found
        )
        output.table(["RANGE", "START", "END", "LEADER", "REPLICAS"], rows)


@click.command(cls=Command)
@click.pass_obj
def txns(session: Session) -> None:
    """List the transactions that are in the middle of a two-phase commit."""
    found = [
        {
            "id": txn.id.hex(),
            "state": "committed" if txn.committed else "preparing",
            "age_ms": txn.age_ns // 10**6,
            "intents": txn.intents,
            "ranges": sorted(txn.ranges),
            "anchor": txn.anchor,
        }
        for txn in session.admin.transactions().transactions
    ]
    if session.json:
        output.documents(found)
    else:
        header = ["ID", "STATE", "AGE_MS", "INTENTS", "RANGES", "ANCHOR"]
        output.table(header, (list(txn.values()) for txn in found))


@click.command(cls=Command)
@click.argument("key")
@click.option(
    "--to", type=click.IntRange(1, 2**31 - 1), required=True, metavar="N", help="The new leader."
)
@escapes_option
@click.pass_obj
def transfer(session: Session, key: str, to: int) -> None:
    """Make a node the leader of a key's range."""
    session.admin.transfer(session.data(key), to)
    session.report(f"node {to} leads the range of {quote(session.data(key))}", leader=to)


@click.command(cls=Command)
@click.pass_obj
def verify(session: Session) -> None:
    """Compare each range's replicas by hash, at one point in its log."""
    reports: list[dict[str, Any]] = []
    for r in session.admin.status().ranges:
        replicas = session.admin.verify(r.span.start).replicas
        digests = {str(replica.node): replica.digest.hex() or None for replica in replicas}
        problems = [replica.problem for replica in replicas if replica.problem]
        differ = len(set(digests.values()) - {None}) > 1
        verdict = "different" if differ else "incomplete" if problems else "same"
        keys = max(replica.keys for replica in replicas)
        reports.append(
            {"id": r.id, "result": verdict, "keys": keys, "digests": digests, "problems": problems}
        )
    if session.json:
        output.documents(reports)
    else:
        rows = (
            [
                r["id"],
                r["result"],
                r["keys"],
                " ".join(f"{n}:{(d or '?')[:8]}" for n, d in r["digests"].items()),
            ]
            for r in reports
        )
        output.table(["RANGE", "RESULT", "KEYS", "DIGESTS"], rows)
    if different := [str(r["id"]) for r in reports if r["result"] == "different"]:
        raise ConditionFailed(
            f"the replicas of range {', '.join(different)} differ; stop the odd node"
        )
    if problems := [problem for r in reports for problem in r["problems"]]:
        raise Unavailable(f"not every replica was compared: {problems[0]}")


COMMANDS = [status, ranges, txns, verify, transfer]
