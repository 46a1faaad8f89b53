"""What splits, merges and moves share: a range changes its descriptor one step at a time."""

import asyncio

from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.stored_pb2 import Reshape
from txn.context import RequestContext
from txn.errors import RangeChanged, unavailable

POLL_SECONDS = 0.01


async def settled(
    replicas: Replicas, key: bytes, ctx: RequestContext, generation: int | None = None
) -> tuple[Replica, Leadership]:
    """Wait until the range of `key` can take a step. It still can until the caller awaits."""
    while True:
        replica, leadership = replicas.leading(key)
        if generation not in (None, replica.descriptor.generation):
            raise unavailable(f"range {replica.id} has changed meanwhile")
        if leadership.leader.can_change_members:
            return replica, leadership
        if ctx.seconds_left <= 0:
            raise unavailable(f"range {replica.id} is busy with another change")
        await asyncio.sleep(POLL_SECONDS)


def next_step(replica: Replica, *, thawing: bool = False) -> Reshape:
    """A step that changes nothing yet but the generation."""
    if replica.machine.frozen and not thawing:
        raise RangeChanged
    step = Reshape(range=replica.descriptor)
    step.range.generation += 1
    step.range.ClearField("freeze")
    return step
