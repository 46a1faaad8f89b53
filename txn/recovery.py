"""Finishes a transaction whose coordinator has gone, by asking each range how it voted."""

from txn.context import RequestContext
from txn.coordinator import Coordinator, gather, tally
from txn.machine.records import is_undecided
from txn.spans import Span
from txn.v1.commands_pb2 import Decision, Probe, Txn, Vote
from txn.v1.data_pb2 import Outcome


class Recovery:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator, self._ranges = coordinator, coordinator.ranges

    async def recover(self, txn: Txn, locked: Span, ctx: RequestContext) -> None:
        """For a transaction that has held locks in `locked` for too long."""
        coordinator = self._coordinator
        if txn.id in coordinator.active:
            return
        coordinator.active.add(txn.id)
        try:
            anchor_vote = await self._probe(txn, txn.anchor, ctx)
            if not anchor_vote.HasField("record"):
                # It can no longer commit. If it once did, it has left no lock for this to drop.
                await coordinator.resolve_span(txn, locked, Decision(), ctx)
                return
            record = anchor_vote.record
            outcome = Outcome(version=record.version)
            if is_undecided(record):
                probes = [self._probe(txn, p.key, ctx) for p in record.participants[1:]]
                outcome = tally([anchor_vote, *await gather(probes)])
            decision = await coordinator.decide(txn, outcome, ctx)
            await coordinator.resolve(record, decision, ctx)
        finally:
            coordinator.active.discard(txn.id)

    async def _probe(self, txn: Txn, key: bytes, ctx: RequestContext) -> Vote:
        """A range that has not prepared promises that it never will."""
        return await self._ranges.call_owner(key, Probe(txn_id=txn.id, key=key), Vote, ctx)
