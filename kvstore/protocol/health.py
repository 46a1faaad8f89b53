"""What is wrong with a cluster. `kvctl status`, the dashboard and the metrics all ask here.

A cluster is healthy when there is no problem: it serves every key, and can lose any one node whose
loss it was built to survive.
"""

from collections.abc import Iterator
from enum import StrEnum, auto
from typing import NamedTuple

from kvstore.v1.admin_pb2 import NodeStatus, RangeStatus, StatusResponse
from txn.clock import SECOND

CLOCK_AHEAD_HELP = '"A clock that was ahead" in docs/operations.md'

_BEHIND_ENTRIES = 1000
"""Under load a replica is often behind by fewer, and catches up at once when it is needed."""


class Kind(StrEnum):
    LEADERLESS = auto()
    RESTORING = auto()
    UNDER_REPLICATED = auto()
    NODE_DOWN = auto()
    NODE_BEHIND = auto()
    DISK_FULL = auto()
    DISK_STALLED = auto()
    LINK_BROKEN = auto()
    OTHER_CLUSTER = auto()
    CLOCK_JUMPED = auto()
    TIME_AHEAD = auto()


class Problem(NamedTuple):
    kind: Kind
    message: str

    @property
    def is_outage(self) -> bool:
        """Some keys cannot even be read."""
        return self.kind in (Kind.LEADERLESS, Kind.RESTORING)


def problems(status: StatusResponse) -> list[Problem]:
    """The gravest first."""
    ranges = [*status.system_ranges, *status.ranges]
    found = [*_of_ranges(ranges), *_of_links(status)]
    for node in status.nodes:
        found += _of_node(node, ranges)
    if ahead := max(node.condition.time_ahead_ns for node in status.nodes):
        found.append(Problem(Kind.TIME_AHEAD, time_is_ahead(ahead)))
    if status.restoring:
        found.append(Problem(Kind.RESTORING, "a restore is under way, and nothing else is served"))
    return sorted(found, key=lambda problem: list(Kind).index(problem.kind))


def time_is_ahead(ns: int) -> str:
    return (
        f"the cluster's time is {ns / SECOND:,.0f} s ahead of the wall clock; until that catches "
        f"up, nothing expires and a node that stops cannot start again; see {CLOCK_AHEAD_HELP}"
    )


def called_by_strangers(node: int) -> str:
    return (
        f"nodes of another cluster expect one of their own at the address of node {node}; if it "
        "was theirs and has lost its data directory, stop it, and add it there under a new id"
    )


def _of_ranges(ranges: list[RangeStatus]) -> Iterator[Problem]:
    if count := sum(not r.leader for r in ranges):
        message = f"{count} of {len(ranges)} ranges have no leader; see `kvctl ranges --all`"
        yield Problem(Kind.LEADERLESS, message)
    if count := sum(r.under_replicated for r in ranges):
        message = f"{count} of {len(ranges)} ranges are under-replicated"
        yield Problem(Kind.UNDER_REPLICATED, message)


def _of_links(status: StatusResponse) -> Iterator[Problem]:
    up = {node.id for node in status.nodes if node.up}
    pairs = {tuple(sorted((n.id, other))) for n in status.nodes for other in up & {*n.unheard}}
    for one, other in sorted(pairs):
        yield Problem(Kind.LINK_BROKEN, f"the link between nodes {one} and {other} is broken")


def _of_node(node: NodeStatus, ranges: list[RangeStatus]) -> Iterator[Problem]:
    id, condition = node.id, node.condition
    if node.stranger:
        message = f"a node of another cluster answers at {node.address}, where node {id} should"
        yield Problem(Kind.OTHER_CLUSTER, message)
    if not node.up:
        yield Problem(Kind.NODE_DOWN, f"node {id} is down")
        return
    reports = [r.report for r in ranges if id in r.replicas]
    if any(id in r.sending or r.lag.get(id, 0) > _BEHIND_ENTRIES for r in reports):
        yield Problem(Kind.NODE_BEHIND, f"node {id} is catching up")
    if node.disk_is_full:
        yield Problem(Kind.DISK_FULL, f"the disk of node {id} is full")
    elif condition.disk_is_stalled:
        yield Problem(Kind.DISK_STALLED, f"the disk of node {id} is not keeping up")
    if condition.is_called_by_strangers:
        yield Problem(Kind.OTHER_CLUSTER, called_by_strangers(id))
    if jump := condition.clock_jump_ns:
        message = f"the wall clock of node {id} has jumped {jump / SECOND:,.0f} s ahead"
        yield Problem(Kind.CLOCK_JUMPED, f"{message}; if that is wrong, correct it within a minute")
