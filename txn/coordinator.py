"""Two-phase commit, answered after one round of consensus.

    anchor's range    Prepare + record ---+               +-- Decide --+             +-- Forget
                                          +-- all yes: ---+            |             |
    other ranges      Prepare ------------+   reply                    +-- Resolve --+

Once every range has prepared, the transaction has committed, at the highest prepare time. That can
be read off replicated state, so whoever leads the anchor's range can finish it: see recovery.py.

Only an attempt's own coordinator can have told the client that it committed, so only it may abort
without probing. Each attempt has its own id, and the anchor's range lets one per request commit.

An external (XA) transaction stops where another would have committed: its record is *held*, and
recovery leaves it alone until a client has decided.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from google.protobuf.message import Message

from txn import bundles
from txn.context import RequestContext
from txn.errors import RangeChanged, Refused
from txn.evaluate import check_totals
from txn.plan import anchor_of, cut_write, is_within
from txn.spans import Span
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import (
    Decide,
    Decision,
    Done,
    Forget,
    Prepare,
    Record,
    Resolve,
    Settle,
    Txn,
    Vote,
)
from txn.v1.data_pb2 import Failure, Outcome, Result, Write

M = TypeVar("M", bound=Message)

_CLEANUP_SECONDS = 1.0
"""After this, clean-up is left to recovery."""


class Ranges(Protocol):
    """The way to any range's leader. Calls raise Refused once the request's deadline has passed."""

    def range_of(self, key: bytes) -> Span: ...

    async def call(self, key: bytes, request: Message, answer: type[M], ctx: RequestContext) -> M:
        """May deliver `request` more than once. Raises RangeChanged if `range_of` was wrong."""

    async def call_owner(
        self, key: bytes, request: Message, answer: type[M], ctx: RequestContext
    ) -> M:
        """For a request about `key` alone, which suits whichever range owns it."""

    async def await_release(self, key: bytes, txn_id: bytes, ctx: RequestContext) -> None: ...


class Coordinator:
    def __init__(
        self,
        ranges: Ranges,
        new_id: Callable[[], bytes],
        spawn: Callable[[Coroutine[Any, Any, None]], object],
    ) -> None:
        self.ranges = ranges
        self._new_id = new_id
        self._spawn = spawn
        self.active: set[bytes] = set()
        """The attempts that this node is running, cleaning up or recovering."""
        self._resolved: list[tuple[bytes, bytes]] = []  # anchors and ids of records to drop

    async def commit(self, write: Write, ctx: RequestContext) -> Outcome:
        """The outcome is final. An exception is about this sending of the request only."""
        anchor = anchor_of(write)
        while True:
            with suppress(RangeChanged):
                if write.phase != Write.PREPARE and is_within(write, self.ranges.range_of(anchor)):
                    return await self.ranges.call(anchor, write, Outcome, ctx)
                if outcome := await self._attempt(write, anchor, ctx):
                    return outcome
            if ctx.seconds_left <= 0:
                raise Refused(Failure.UNAVAILABLE, "other transactions kept its keys locked")

    def drop_finished_records(self) -> None:
        """Call periodically. Nobody waits for records to go, so they are dropped in bulk."""
        by_range: dict[Span, list[bytes]] = defaultdict(list)
        for anchor, txn_id in self._resolved:
            by_range[self.ranges.range_of(anchor)].append(txn_id)
        self._resolved.clear()
        for span, txn_ids in by_range.items():
            self._spawn(self._forget(span.start, txn_ids))

    async def _forget(self, key: bytes, txn_ids: list[bytes]) -> None:
        with suppress(Refused):
            ctx = RequestContext.lasting(_CLEANUP_SECONDS)
            await self.ranges.call_owner(key, Forget(txn_ids=txn_ids), Done, ctx)

    async def _attempt(self, write: Write, anchor: bytes, ctx: RequestContext) -> Outcome | None:
        """None means that the attempt was aborted, and another may do better."""
        request = identity_of(write)
        txn = Txn(id=self._new_id(), anchor=anchor, age=write.age or write.issued_at)
        txn.is_external = write.phase == Write.PREPARE
        prepares = cut_write(write, txn, request, self.ranges.range_of)
        record = prepares[0].record
        self.active.add(txn.id)
        votes = await gather([self._prepare(prepare, ctx.deadline) for prepare in prepares])
        outcome = tally(votes)
        if outcome.version and txn.is_external:
            return await self._hold(txn, outcome, ctx)
        if outcome.version:
            self._spawn(self._finish(record, outcome))
            return outcome

        await self._abort(record, ctx)
        if outcome.failure.code in (Failure.UNAVAILABLE, Failure.STORAGE_FULL):
            raise Refused.of(outcome.failure)
        if outcome.HasField("failure"):
            settle = Settle(request=request, anchor=anchor, failure=outcome.failure)
            return await self.ranges.call(anchor, settle, Outcome, ctx)
        for participant, vote in zip(record.participants, votes, strict=True):
            if vote.yielded_to:
                await self.ranges.await_release(participant.key, vote.yielded_to, ctx)
        return None

    async def _prepare(self, prepare: Prepare, deadline: float) -> Vote:
        try:
            return await self.ranges.call(
                prepare.participant.key, prepare, Vote, RequestContext(deadline)
            )
        except RangeChanged:
            return Vote()
        except Refused as refusal:
            return Vote(failure=refusal.failure)

    async def _finish(self, record: Record, outcome: Outcome) -> None:
        txn, ctx = record.txn, RequestContext.lasting(_CLEANUP_SECONDS)
        with suppress(Refused):
            decision = await self.decide(txn, outcome, ctx)
            assert decision.forgotten or decision.version == outcome.version, "a commit was undone"
            await self.resolve(record, decision, ctx)
        self.active.discard(txn.id)

    async def _hold(self, txn: Txn, outcome: Outcome, ctx: RequestContext) -> Outcome:
        """Runs before the reply, so that the client's decision finds the record ready for it."""
        ctx.in_doubt = True
        try:
            await self.decide(txn, outcome, RequestContext(ctx.deadline))
        finally:
            self.active.discard(txn.id)
        return outcome

    async def _abort(self, record: Record, ctx: RequestContext) -> None:
        """A prepare that went unanswered may have succeeded, and recovery may have committed."""
        was_in_doubt, ctx.in_doubt = ctx.in_doubt, True
        try:
            decision = await self.decide(record.txn, Outcome(), RequestContext(ctx.deadline))
            if not (decision.version or decision.forgotten or decision.held):
                ctx.in_doubt = was_in_doubt
            with suppress(Refused):
                await self.resolve(record, decision, RequestContext(ctx.deadline))
        finally:
            self.active.discard(record.txn.id)

    async def decide(self, txn: Txn, outcome: Outcome, ctx: RequestContext) -> Decision:
        return await self.ranges.call_owner(
            txn.anchor, Decide(txn=txn, outcome=outcome), Decision, ctx
        )

    async def resolve(self, record: Record, decision: Decision, ctx: RequestContext) -> None:
        if decision.held:
            return
        txn, resolved = record.txn, Span.of(decision.resolved)
        spans = [span for p in record.participants if not resolved.covers(span := Span.of(p.span))]
        await gather([self.resolve_span(txn, span, decision, ctx) for span in spans])
        if decision.version or txn.is_external:
            self._resolved.append((txn.anchor, txn.id))

    async def resolve_span(
        self, txn: Txn, span: Span, decision: Decision, ctx: RequestContext
    ) -> None:
        """Goes to every range that owns some of `span` now, which may be more than prepared it."""
        while not span.is_empty:
            piece = span.clip(self.ranges.range_of(span.start))
            resolve = Resolve(
                txn_id=txn.id,
                span=piece.message(),
                version=decision.version,
                versions=decision.versions,
            )
            with suppress(RangeChanged):
                await self.ranges.call(piece.start, resolve, Done, ctx)
                span = Span(piece.end, span.end)


def tally(votes: Sequence[Vote]) -> Outcome:
    """The outcome that the votes imply. The coordinator and recovery must agree on it."""
    if not all(vote.prepared_at for vote in votes):
        failures = [vote.failure for vote in votes if vote.HasField("failure")]
        return Outcome(failure=min(failures, key=lambda failure: failure.code, default=None))
    version = max(vote.prepared_at for vote in votes)
    if votes[0].size:
        return bundles.outcome_of(version, votes[0].size, [m for v in votes for m in v.skipped])
    results: dict[int, Result] = {}
    deleted = result_bytes = 0
    for vote in votes:
        for result in vote.results[:]:
            deleted += result.deleted
            result_bytes += len(result.value)
            if earlier := results.get(result.op):
                results[result.op] = Result(op=result.op, deleted=earlier.deleted + result.deleted)
            else:
                results[result.op] = result
    try:
        check_totals(deleted, result_bytes)
    except Refused as refusal:
        return Outcome(failure=refusal.failure)
    return Outcome(version=version, results=[results[op] for op in sorted(results)])


T = TypeVar("T")


async def gather(calls: Sequence[Coroutine[Any, Any, T]]) -> list[T]:
    """Run the calls at once. A failure is raised only when all have ended, so none is left over."""
    others = [asyncio.create_task(call) for call in calls[1:]]
    try:
        answers = [await call for call in calls[:1]]
        for other in others:
            answers.append(await other)
    except BaseException as error:
        for other in others if not isinstance(error, Exception) else ():
            other.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        raise
    return answers
