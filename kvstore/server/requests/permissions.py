"""The rights that a request needs. It is judged as the client sent it, before anything else.

Topics, locks, sagas and feeds are kept by clients, in keys of their own. So each such key is traced
back to the thing that it belongs to. A key that belongs to nothing is the cluster's.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.message import Message

from kvstore.protocol.keyspace import USER, inner_span, outer_span
from kvstore.protocol.rights import UNLIMITED, Rights, shared_prefix
from kvstore.server import audit_log
from kvstore.v1.admin_pb2 import (
    ChangeUserRequest,
    MergeRequest,
    Right,
    SplitRequest,
    StatusRequest,
    TransactionsRequest,
    TransferRequest,
)
from txn import queues
from txn.errors import Refused
from txn.spans import Span
from txn.v1.data_pb2 import Bundle, Reads, Write

READ, WRITE, ADMIN = Right.READ, Right.WRITE, Right.ADMIN


Caller = Callable[[], Rights]
"""Gives a caller's rights as they are now, or raises Refused."""


def trusted() -> Rights:
    return UNLIMITED


class _Family(NamedTuple):
    pattern: re.Pattern[bytes]
    kind: Right.Kind
    to_read: Right.Level
    to_change: Right.Level


def _family(
    beginnings: bytes, kind: Right.Kind, to_read: Right.Level, to_change: Right.Level
) -> _Family:
    """In each key a name follows the beginning, up to a zero byte or the end."""
    return _Family(re.compile(rb"(?:%b)([^\0]*)(\0?)" % beginnings), kind, to_read, to_change)


_FAMILIES = [
    _family(rb"qtopic/", Right.TOPIC, READ, ADMIN),
    _family(rb"qlock/|shead/lock/|ssaga-lock\0", Right.LOCK, READ, WRITE),
    _family(rb"ssaga(?:-cancel|-worker|-claim)?\0|(?:q|shead/)saga/\w*/", Right.SAGA, READ, WRITE),
    _family(rb"f|qfeed/|shead/feed/", Right.FEED, READ, WRITE),
    _family(rb"e", Right.XA, WRITE, WRITE),
]
_GROUP = re.compile(rb"(?:q|s|shead/)(?:group|delivery)/([1-9][0-9]{0,2})/")
"""The length of the topic's name, which follows."""
_PUBLISHED = re.compile(rb"q(topic|flow)/([^\0]*)\0")


def check(rights: Rights, kind: str, request: Any, space: bytes) -> None:
    try:
        _check_request(rights, kind, request, space)
    except Refused as refusal:
        audit_log.denied(refusal, rights.user.name)
        raise


def check_admin_call(rights: Rights, request: Message) -> None:
    try:
        if isinstance(request, StatusRequest | TransactionsRequest):
            rights.require(READ, Right.CLUSTER)
        elif isinstance(request, SplitRequest | MergeRequest | TransferRequest):
            rights.require_keys(ADMIN, [request.key])
        else:
            rights.require(ADMIN, Right.CLUSTER)
    except Refused as refusal:
        audit_log.denied(refusal, rights.user.name)
        raise
    if isinstance(request, ChangeUserRequest):
        audit_log.asked(request, rights.user.name)


def _check_request(rights: Rights, kind: str, request: Any, space: bytes) -> None:
    match kind:
        case "begin":
            pass
        case "get" if space != USER:
            _check_keys(rights, READ, [space + key for key in request.keys])
        case "get" | "get_each":
            rights.require_keys(READ, request.keys[:])
        case "turn":
            rights.require_keys(WRITE, request.keys[:])
        case "history":
            rights.require_keys(READ, [request.key])
        case "scan" | "watch" if len(space) == 1:
            _check_span(rights, READ, inner_span(request.span.start, request.span.end, space))
        case "recheck":
            _check_reads(rights, request.reads, request.prefixed)
        case "commit" | "resolve" if not request.restoring:
            _check_write(rights, request)
        case "prepared":
            rights.require(READ, Right.XA, or_longer=True)
        case _:
            rights.require(ADMIN, Right.CLUSTER)


def _check_write(rights: Rights, write: Write) -> None:
    space = b"" if write.prefixed else USER
    read: list[bytes] = []
    written: list[bytes] = []
    for key, action in zip(write.bundle.keys[:], write.bundle.actions[:], strict=False):
        (read if action == Bundle.READ else written).append(space + key)
    for op in write.ops[:]:
        action = op.WhichOneof("action")
        if action == "delete_range":
            bounds = op.key, op.delete_range.end
            _check_span(rights, WRITE, Span(*bounds) if write.prefixed else inner_span(*bounds))
        elif action == "put" and queues.is_pending(space + op.key):
            _check_publishing(rights, op.key)
        else:
            (read if action in ("get", "check") else written).append(space + op.key)
    _check_keys(rights, WRITE, written)  # first, so that a refusal names the right that will do
    _check_keys(rights, READ, read)
    _check_reads(rights, write.reads, write.prefixed)


def _check_reads(rights: Rights, reads: Reads, prefixed: bool) -> None:
    _check_keys(rights, READ, reads.keys[:] if prefixed else [USER + key for key in reads.keys])
    for span in map(Span.of, reads.spans):
        _check_span(rights, READ, span if prefixed else inner_span(*span))


def _check_keys(rights: Rights, level: Right.Level, keys: list[bytes]) -> None:
    rights.require_keys(level, [key[1:] for key in keys if key[:1] == USER])
    for key in keys:
        if key[:1] != USER:
            _check_record(rights, level, key, or_longer=False)


def _check_span(rights: Rights, level: Right.Level, span: Span) -> None:
    if span.start[:1] == USER:
        rights.require_span(level, outer_span(span))
    elif span == Span.around(span.start):
        _check_record(rights, level, span.start, or_longer=False)
    else:
        _check_record(rights, level, shared_prefix(span), or_longer=True)


def _check_publishing(rights: Rights, key: bytes) -> None:
    if not (match := _PUBLISHED.match(key)):
        return _check_record(rights, WRITE, key, or_longer=False)
    if match[1] == b"flow":
        rights.require_any(READ, Right.TOPIC)
    elif not _may_dead_letter(rights, topic := match[2]):
        rights.require(WRITE, Right.TOPIC, topic)
    return None


def _may_dead_letter(rights: Rights, topic: bytes) -> bool:
    """Whoever may work on a message or a saga may also give up on it."""
    if topic == b"saga.dead" and rights.has_any(WRITE, Right.SAGA):
        return True
    return topic.endswith(b".dead") and rights.has(READ, Right.TOPIC, topic.removesuffix(b".dead"))


def _check_record(rights: Rights, level: Right.Level, key: bytes, *, or_longer: bool) -> None:
    """With `or_longer`, for every key that begins with `key`."""
    if key.startswith(rights.receipts):
        return None
    for family in _FAMILIES:
        if match := family.pattern.match(key):
            needed = family.to_read if level == READ else family.to_change
            is_open = or_longer and not match[2]
            return rights.require(needed, family.kind, match[1], or_longer=is_open)
    if match := _GROUP.match(key):
        topic = key[match.end() :][: int(match[1])]
        return rights.require(READ, Right.TOPIC, topic, or_longer=len(topic) < int(match[1]))
    if key.startswith((b"qworker/", b"shead/worker/")):
        return rights.require_any(WRITE, Right.SAGA)
    if key.startswith(b"qflow/") and level == READ:
        return rights.require(READ, Right.TOPIC, or_longer=True)
    if key.startswith((b"sxa\0", b"sxa-store-id")):
        return rights.require(WRITE, Right.XA, or_longer=True)
    return rights.require(ADMIN, Right.CLUSTER)
