"""Works out a request's writes and results from the newest versions. Nothing is stored here."""

import re
from collections.abc import Iterable

from txn import limits
from txn.errors import Refused
from txn.spans import Span
from txn.store.mvcc import Values, Versions
from txn.v1.data_pb2 import Failure, Op, Receipt, Result

_INTEGER = re.compile(rb"[-+]?[0-9]{1,%d}" % limits.INTEGER_DIGITS)
TOO_BIG = 10**limits.INTEGER_DIGITS


def parse_integer(text: bytes) -> int | None:
    return int(text) if _INTEGER.fullmatch(text) else None


def add_to(key: bytes, value: bytes | None, amount: int, minimum: int | None = None) -> bytes:
    before = 0 if value is None else parse_integer(value)
    if before is None:
        message = "its value is not an integer, so nothing can be added to it; put a number first"
        raise Refused(Failure.INVALID_REQUEST, message, key)
    total = before + amount
    if minimum is not None and total < minimum:
        message = f"adding {amount} to {before} would go below the minimum of {minimum}"
        raise Refused(Failure.CONDITION_FAILED, message, key)
    if abs(total) >= TOO_BIG:
        message = f"the sum would have more than {limits.INTEGER_DIGITS} digits"
        raise Refused(Failure.INVALID_REQUEST, message, key)
    return b"%d" % total


def add_to_receipt(writes: Values, key: bytes, results: Iterable[Result]) -> None:
    writes[key] = (writes[key] or b"") + Receipt(results=results).SerializeToString()


def check_totals(deleted: int, result_bytes: int) -> None:
    if deleted > limits.RANGE_DELETES:
        raise Refused(
            Failure.INVALID_REQUEST,
            f"the span holds more than {limits.RANGE_DELETES:,} keys, the most that can be "
            "deleted atomically; delete it in parts",
        )
    if result_bytes > limits.RESULT_BYTES:
        raise Refused(
            Failure.INVALID_REQUEST,
            f"the values to return exceed {limits.RESULT_BYTES // limits.MIB} MiB; use get_many",
        )


class Evaluation:
    """Runs operations in order, each seeing the writes of those before it."""

    __slots__ = ("_deleted", "_now", "_result_bytes", "_versions", "expiries", "results", "writes")

    def __init__(self, versions: Versions, now: int) -> None:
        self._versions = versions
        self._now = now
        self.expiries: dict[bytes, int] = {}
        """For those writes that expire."""
        self.writes: Values = {}
        self.results: list[Result] = []
        self._deleted = self._result_bytes = 0

    def run(self, ops: Iterable[tuple[int, Op]]) -> None:
        """Takes each op with its position in the request. Raises Refused if one cannot be done."""
        for position, op in ops:
            key = op.key
            match op.WhichOneof("action"):
                case "put":
                    self._set(key, op.put, self._lifetime(op))
                case "delete":
                    self._set(key, None)
                case "receipt":
                    self._check(key, Op.Check(version=0))
                    self._set(key, op.receipt.SerializeToString(), op.ttl_ns)
                case "add":
                    self._add(position, key, op.add)
                case "get":
                    self._get(position, key)
                case "check":
                    self._check(key, op.check)
                case "delete_range":
                    self._delete_range(position, Span(key, op.delete_range.end))

    def _lifetime(self, put: Op) -> int:
        return max(1, put.expires_at - self._now) if put.expires_at else put.ttl_ns

    def _set(self, key: bytes, value: bytes | None, ttl_ns: int = 0) -> None:
        self.writes[key] = value
        if ttl_ns:
            self.expiries[key] = self._now + ttl_ns
        elif self.expiries:
            self.expiries.pop(key, None)

    def _expiry(self, key: bytes) -> int:
        if key in self.writes:
            return self.expiries.get(key, 0)
        newest = self._versions.newest(key)
        return newest.expires_at if newest else 0

    def _value(self, key: bytes) -> bytes | None:
        if key in self.writes:
            return self.writes[key]
        return self._versions.value(key, self._versions.newest(key))

    def _add(self, position: int, key: bytes, add: Op.Add) -> None:
        minimum = int(add.minimum) if add.HasField("minimum") else None
        if expires_at := self._expiry(key):
            self.expiries[key] = expires_at
        self.writes[key] = total = add_to(key, self._value(key), int(add.amount), minimum)
        self.results.append(Result(op=position, value=total))

    def _get(self, position: int, key: bytes) -> None:
        value = self._value(key)
        self._result_bytes += len(value or b"")
        check_totals(self._deleted, self._result_bytes)
        self.results.append(Result(op=position, value=value))

    def _check(self, key: bytes, check: Op.Check) -> None:
        problem = None
        # A key outlives its time while a prepared transaction holds it.
        if check.alive and (self._value(key) is None or 0 < self._expiry(key) <= self._now):
            problem = "it is absent, or has expired"
        elif check.HasField("version"):
            problem = self._version_problem(key, check.version)
        if problem is None and check.HasField("value"):
            value = self._value(key)
            if value != check.value:
                problem = "it is absent" if value is None else "its value is not the expected one"
        if problem is not None:
            raise Refused(Failure.CONDITION_FAILED, problem, key)

    def _version_problem(self, key: bytes, expected: int) -> str | None:
        if self.writes.get(key) is not None:
            return "an earlier operation of this request writes it, so it has no version yet"
        newest = None if key in self.writes else self._versions.newest(key)
        actual = 0 if newest is None or newest.is_deletion else newest.timestamp
        if actual == expected:
            return None
        if expected == 0:
            return f"it already exists, at version {actual}"
        return f"it is {f'at version {actual}' if actual else 'absent'}, not at version {expected}"

    def _delete_range(self, position: int, span: Span) -> None:
        keys = [k for k, value in self.writes.items() if value is not None and span.holds(k)]
        for key, version in self._versions.scan(span):
            if not version.is_deletion and key not in self.writes:
                keys.append(key)
                if len(keys) > limits.RANGE_DELETES:
                    break
        self._deleted += len(keys)
        check_totals(self._deleted, self._result_bytes)
        for key in keys:
            self._set(key, None)
        self.results.append(Result(op=position, deleted=len(keys)))
