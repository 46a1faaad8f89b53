"""What calls return, and the operations of `atomic`."""

import enum
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from typing import Any, NamedTuple

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.errors import InvalidRequest
from txn.v1 import data_pb2
from txn.v1.data_pb2 import Op


class Entry(NamedTuple):
    key: bytes
    value: bytes | None
    """None only in a key's history, for a deletion."""
    version: int
    """Zero for a write of the transaction that is reading it."""
    expires_at: datetime | None = None

    @staticmethod
    def of(entry: data_pb2.Entry) -> "Entry":
        expiry = arguments.time_of(expires_at) if (expires_at := entry.expires_at) else None
        return Entry(entry.key, entry.value, entry.version, expiry)


class Change(NamedTuple):
    key: bytes
    old: bytes | None
    """None if the key was absent."""
    new: bytes | None
    """None for a deletion."""


class Commit(NamedTuple):
    version: int
    changes: list[Change]
    """In the order of their keys."""


class Result(NamedTuple):
    version: int
    values: list[Any]
    """One for each operation: the bytes or None of a Get, the int of an Add, and otherwise None."""


@dataclass(frozen=True)
class Get:
    key: Data


@dataclass(frozen=True)
class Put:
    key: Data
    value: Data
    ttl: float | None = None


@dataclass(frozen=True)
class Delete:
    key: Data


@dataclass(frozen=True)
class Add:
    key: Data
    amount: int
    minimum: int | None = None


class _Unset(enum.Enum):
    UNSET = enum.auto()


@dataclass(frozen=True)
class Check:
    """`version=0` and `value=None` both mean that the key must be absent."""

    key: Data
    _: KW_ONLY
    version: int | None = None
    value: Data | _Unset | None = _Unset.UNSET


Operation = Get | Put | Delete | Add | Check


def encode(operation: Operation) -> Op:
    if not isinstance(operation, Operation):
        name = type(operation).__name__
        raise InvalidRequest(f"atomic takes Get, Put, Delete, Add and Check, not {name}")
    op = Op(key=arguments.key(operation.key))
    match operation:
        case Put(_, value, ttl):
            op.put, op.ttl_ns = arguments.value(value), arguments.duration_ns(ttl, "ttl")
        case Get():
            op.get.SetInParent()
        case Delete():
            op.delete.SetInParent()
        case Add(_, amount, minimum):
            op.add.amount = arguments.integer(amount, "amount")
            if minimum is not None:
                op.add.minimum = arguments.integer(minimum, "minimum")
        case Check(version=version, value=expected):
            op.check.SetInParent()
            if expected is None and version:
                raise InvalidRequest("a key cannot both be absent and have a version")
            if version is not None or expected is None:
                op.check.version = arguments.version(version or 0)
            if expected is not None and expected is not _Unset.UNSET:
                op.check.value = arguments.data(expected, "value")
    return op
