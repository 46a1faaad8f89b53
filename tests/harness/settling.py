"""What a simulated cluster must come to by itself, once it is left in peace."""

import asyncio
from itertools import pairwise

from kvstore.protocol.keyspace import USER, USER_SPAN
from kvstore.server.peers.nodes import ids_of, wanted_voters
from kvstore.v1.admin_pb2 import VerifyRequest
from kvstore.v1.stored_pb2 import Member, RangeDescriptor
from txn.errors import Refused


async def check_settles(sim):
    seconds = 60 + 10 * len(sim.ranges())  # each may have to move, at a low `snapshot_rate`
    deadline = sim.loop.time() + seconds
    _stop_unreachable_leavers(sim)
    while problem := unrest(sim) or await _unverified(sim):
        assert sim.loop.time() < deadline, f"after {seconds} virtual seconds, {problem}"
        await asyncio.sleep(0.25)
        _stop_unreachable_leavers(sim)


def _stop_unreachable_leavers(sim):
    """A removed node learns of that from a member. If it knows of none, an operator stops it."""
    views = {machine: machine.node.parts.transport.nodes for machine in sim.serving()}
    removed = {id for nodes in views.values() for id in ids_of(nodes.metadata, Member.REMOVED)}
    for machine, nodes in views.items():
        if {*nodes.addresses} <= removed:
            machine.is_gone = True
            machine.crash()


def awaits_recovery(sim):
    """A leader has locks, other than those of a transaction that a client has prepared."""
    leaderships = [leading for m in sim.serving() for _, leading in m.node.replicas.led()]
    return any(not part.is_external for leading in leaderships for part in leading.machine.locks)


def unrest(sim):
    """The first thing that is not yet as it should be."""
    nodes = {machine.id: machine.node for machine in sim.serving()}
    metadata = max(
        (node.parts.transport.nodes.metadata for node in nodes.values()), key=lambda r: r.edition
    )
    ranges = sim.ranges()
    bounds = [b"", *(key for r in ranges for key in (r.span.start, r.span.end)), USER_SPAN.end]
    if bounds[::2] != bounds[1::2]:
        return f"the ranges do not cover the keys: {bounds}"
    assert all(left.right_id == right.id for left, right in pairwise(ranges))
    for range in ranges:
        if problem := _unrest_in(range, metadata, nodes):
            return f"range {range.id} {problem}"
    for id, node in nodes.items():
        if set(node.replicas) != {range.id for range in ranges if id in range.replicas}:
            return f"node {id} has replicas that it should not"
        if [route.descriptor for route in node.parts.transport.route_table.routes] != ranges:
            return f"node {id} has stale routes"
        for key, _ in node.replicas.env.directory.state["latest"].scan(b"", b"\xff"):
            if node.replicas.at(key) is None:
                return f"node {id} keeps {key} without a replica"
    return None


def _unrest_in(range, metadata, nodes):
    assert len(range.replicas) >= metadata.least_voters
    assert not {*range.replicas, *range.learners} & {*ids_of(metadata, Member.REMOVED)}
    if range.learners or range.HasField("freeze") or range.boundary == RangeDescriptor.UNWANTED:
        return "is still changing"
    if len(range.replicas) != wanted_voters(metadata, range.id):
        return f"has the voters {range.replicas}"
    if not {*range.replicas} <= {*ids_of(metadata, Member.ACTIVE)} & {*nodes}:
        return f"is on a node that is leaving: {range.replicas}"
    replicas = [nodes[id].replicas.get(range.id) for id in range.replicas]
    if None in replicas or len({replica.applied for replica in replicas}) > 1:
        return "has a replica that is behind"
    if any(replica.machine.locks.holders or replica.machine.records for replica in replicas):
        return "has a transaction left"
    return None


async def _unverified(sim):
    for range in sim.ranges():
        start, is_system = range.span.start, range.span.start < USER
        request = VerifyRequest(key=start if is_system else start[1:], system=is_system)
        try:
            answer = await sim.ask(sim.serving()[0].id, "Verify", request)
        except Refused as refusal:
            return str(refusal)
        digests = {replica.digest for replica in answer.replicas}
        assert len(digests - {b""}) <= 1, f"the replicas disagree: {answer}"
        if b"" in digests:
            return f"range {range.id} cannot be verified: {answer}"
    return None
