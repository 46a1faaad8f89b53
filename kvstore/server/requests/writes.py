"""Checks a client's write, and puts it in the form that ranges take."""

from random import Random

from kvstore.config import Config
from kvstore.protocol import keyspace, validation
from kvstore.protocol.keyspace import USER
from kvstore.protocol.validation import invalid
from kvstore.server.peers.clock import NodeClock
from txn import queues
from txn.clock import SECOND
from txn.errors import Refused
from txn.spans import Span, merged
from txn.store.outcomes import NONCE_BYTES
from txn.v1.data_pb2 import Failure, Op, Reads, Write

_IDENTITY_LEAD_NS = 60 * SECOND


class Intake:
    def __init__(self, config: Config, clock: NodeClock, random: Random) -> None:
        self._clock = clock
        self._random = random
        self._message_ns = round(config.message_retention * SECOND)
        self._receipt_ns = round(config.idempotency_window * SECOND)

    def admit(self, write: Write) -> None:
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
