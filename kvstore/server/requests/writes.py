"""A client's write: it is checked, given an identity, and sent to the leader of its anchor."""

from kvstore.protocol import keyspace, validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.validation import invalid
from kvstore.server.peers.transport import Transport
from kvstore.server.ranges.store import Store
from kvstore.server.requests.timestamps import Timestamps
from kvstore.v1.peer_pb2 import Coordinate
from txn import queues
from txn.clock import SECOND
from txn.context import RequestContext
from txn.errors import Refused
from txn.plan import anchor_of
from txn.spans import Span, merged
from txn.store.outcomes import NONCE_BYTES, identity_of
from txn.v1.commands_pb2 import Settle
from txn.v1.data_pb2 import Failure, Op, Outcome, Reads, Write

_IDENTITY_LEAD_NS = 60 * SECOND


class ClientWrites:
    def __init__(self, transport: Transport, timestamps: Timestamps, store: Store) -> None:
        self._node = transport.nodes.me
        self._route_table = transport.route_table
        self._router = transport.router
        self._clock = transport.clock
        self._timestamps = timestamps
        self._coordinator = store.coordinator
        self._random, config = transport.host.random, transport.config
        self._message_ns = round(config.message_retention * SECOND)
        self._receipt_ns = round(config.idempotency_window * SECOND)

    async def commit(self, write: Write, ctx: RequestContext) -> Outcome:
        self._check(write)
        is_empty = _is_empty(write)
        if is_empty or write.HasField("reads"):
            read_at = await self._timestamps.reach(write.reads.version)
        if write.bundle.size:
            await self._timestamps.reach(max(1, *write.bundle.read_at[:]))
            # One member must not wait for another's range. The client resends each singly.
            ctx.deadline = 0
        if is_empty:
            outcome = Outcome(version=read_at)
        elif self._route_table.route_of(anchor := anchor_of(write)).leader == self._node:
            outcome = await self._coordinator.commit(write, ctx)
        else:
            outcome = await self._router.call(anchor, Coordinate(write=write), Outcome, ctx)
        if outcome.failure.code == Failure.IDENTITY_EXPIRED:
            # Raise it, so that any doubt is reported: an earlier copy may have been applied.
            raise Refused.of(outcome.failure)
        if write.strict and outcome.version:
            await self._clock.wait_until_past(outcome.version)
        return outcome

    async def resolve(self, write: Write, ctx: RequestContext) -> Outcome:
        if not write.nonce or _is_empty(write):
            raise invalid("only a write with operations and an identity can be resolved")
        self._check(write)
        failure = Failure(code=Failure.WITHDRAWN, message="the write was withdrawn unapplied")
        settle = Settle(request=identity_of(write), anchor=anchor_of(write), failure=failure)
        outcome = await self._router.call_owner(settle.anchor, settle, Outcome, ctx)
        if write.strict and outcome.version:
            await self._clock.wait_until_past(outcome.version)
        return outcome

    def _check(self, write: Write) -> None:
        """It also puts the write in the form that ranges take."""
        validation.check_write(write)
        if not write.nonce and not write.issued_at:
            write.issued_at, write.nonce = self._clock.now(), self._random.randbytes(NONCE_BYTES)
        elif len(write.nonce) != NONCE_BYTES:
            raise invalid(f"an identity is `issued_at` and a `nonce` of {NONCE_BYTES} bytes")
        elif write.issued_at > self._clock.now() + _IDENTITY_LEAD_NS:
            raise Refused(Failure.IDENTITY_EXPIRED, "`issued_at` is in the future")
        if write.HasField("bundle") and not write.prefixed:
            write.bundle.keys[:] = [USER + key for key in write.bundle.keys[:]]
        for op in write.ops[:]:
            self._set_lifetime(op) if write.prefixed else _move_op_in(op)
        if write.restoring:
            self._check_tickets(write)
        if write.HasField("reads"):
            move_reads_in(write.reads, write.prefixed)

    def _check_tickets(self, write: Write) -> None:
        tickets = [queues.version_in(op.key) for op in write.ops if op.key.startswith(queues.SPACE)]
        if max(tickets, default=0) > self._clock.now():
            raise invalid("a restored message cannot be from the future")

    def _set_lifetime(self, op: Op) -> None:
        if op.HasField("receipt"):
            op.ttl_ns = self._receipt_ns
        elif not (op.ttl_ns or op.expires_at) and op.HasField("put") and queues.is_pending(op.key):
            op.ttl_ns = self._message_ns


def _is_empty(write: Write) -> bool:
    return not (write.ops or write.HasField("bundle"))


def _move_op_in(op: Op) -> None:
    if op.HasField("delete_range"):
        span = keyspace.inner_span(op.key, op.delete_range.end)
        if span.is_empty:
            raise invalid("the span to delete ends before it starts")
        op.key, op.delete_range.end = span
    else:
        op.key = USER + op.key


def move_reads_in(reads: Reads, prefixed: bool) -> None:
    if not reads.version and (reads.keys or reads.spans):
        raise invalid("`reads` needs the version that they were read at")
    spans = [Span.of(span) for span in reads.spans[:]]
    if not prefixed:
        reads.keys[:] = [USER + key for key in reads.keys[:]]
        spans = [keyspace.inner_span(*span) for span in spans]
    if spans:
        del reads.spans[:]
        reads.spans.extend([span.message() for span in merged(spans)])
