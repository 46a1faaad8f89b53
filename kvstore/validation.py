"""What makes a request invalid. The client checks to fail early, and every node checks again."""

from collections.abc import Sequence

from txn import limits
from txn.errors import Refused
from txn.evaluate import parse_integer
from txn.v1.data_pb2 import Bundle, Failure, Op, Reads, Write

_ACTIONS = frozenset(Bundle.Action.values())


def invalid(message: str) -> Refused:
    return Refused(Failure.INVALID_REQUEST, message)


def check_key(key: bytes) -> int:
    """Returns its size, as do the other checks that return anything."""
    size = len(key)
    if not 0 < size <= limits.KEY_BYTES:
        raise invalid(f"a key must be 1 to {limits.KEY_BYTES:,} bytes long, and this is {size:,}")
    return size


def check_value(value: bytes) -> int:
    size = len(value)
    if size > limits.VALUE_BYTES:
        limit = f"{limits.VALUE_BYTES // limits.MIB} MiB"
        raise invalid(f"a value can be {limit} at most, and this is {size:,} bytes; split it up")
    return size


def check_bounds(start: bytes, end: bytes) -> int:
    # One byte more than a key, so that a span can begin or end just after the longest key.
    if max(len(start), len(end)) > limits.KEY_BYTES + 1:
        raise invalid(f"a prefix, start or end can be {limits.KEY_BYTES:,} bytes long at most")
    return len(start) + len(end)


def check_keys(keys: Sequence[bytes]) -> None:
    check_read_totals(len(keys), sum(map(check_key, keys)))


def check_reads(reads: Reads) -> None:
    size = sum(map(check_key, reads.keys[:]))
    size += sum(check_bounds(span.start, span.end) for span in reads.spans[:])
    check_read_totals(len(reads.keys) + len(reads.spans), size)


def check_bundled_keys(keys: Sequence[bytes]) -> None:
    if not 0 < len(keys) <= limits.BUNDLE_KEYS:
        raise invalid(f"a bundle holds 1 to {limits.BUNDLE_KEYS} keys")
    check_key(min(keys, key=len))
    check_key(max(keys, key=len))


def check_bundle(bundle: Bundle) -> None:
    keys, values, actions = bundle.keys[:], bundle.values[:], bundle.actions[:]
    check_bundled_keys(keys)
    if not len(keys) == len(values) == len(actions) or not _ACTIONS.issuperset(actions):
        raise invalid("each key of a bundle needs a value and a known action")
    members = bundle.members[:]
    if bundle.size:
        is_sound = len(keys) == len(members) == len(bundle.read_at) and members == sorted(members)
        if not (is_sound and members[-1] < bundle.size <= len(keys)):
            raise invalid("each key of this bundle needs a `read_at` and a member, in rising order")
    elif members or bundle.read_at or Bundle.READ in actions:
        raise invalid("a bundle of transactions needs a `size`")
    check_value(max(values, key=len))
    check_write_totals(len(keys), sum(map(len, values)))
    if Bundle.ADD in actions:
        for amount in {
            v for v, action in zip(values, actions, strict=True) if action == Bundle.ADD
        }:
            _check_integer("amount", amount)


def check_write(write: Write) -> None:
    if write.HasField("bundle"):
        if write.ops or write.HasField("reads"):
            raise invalid("a write has either a bundle, or operations and reads")
        check_bundle(write.bundle)
        return
    size = reads = range_deletes = 0
    for op in write.ops[:]:
        action = op.WhichOneof("action")
        size += check_op(op, action)
        reads += action in ("get", "check")
        range_deletes += action == "delete_range"
    if range_deletes > limits.RANGE_DELETE_OPS:
        raise invalid(f"a write holds {limits.RANGE_DELETE_OPS} range deletions at most")
    check_write_totals(len(write.ops) - reads, size)
    if reads:
        check_read_totals(reads, 0)
    if write.HasField("reads"):
        check_reads(write.reads)


def check_op(op: Op, action: str | None) -> int:
    match action:
        case "put":
            return check_key(op.key) + check_value(op.put)
        case "delete_range":
            return check_bounds(op.key, op.delete_range.end)
        case "add":
            _check_integer("amount", op.add.amount.encode())
            if op.add.HasField("minimum"):
                _check_integer("minimum", op.add.minimum.encode())
            return check_key(op.key) + len(op.add.amount)
        case "check":
            if not (op.check.HasField("version") or op.check.HasField("value")):
                raise invalid("a check needs a version or a value to compare with")
            return check_key(op.key) + check_value(op.check.value)
        case None:
            raise invalid("an operation has no action")
    return check_key(op.key)


def check_write_totals(count: int, size: int) -> None:
    if count > limits.WRITE_OPS:
        raise invalid(f"a transaction holds {limits.WRITE_OPS:,} writes at most; split it up")
    if size > limits.WRITE_BYTES:
        limit = f"{limits.WRITE_BYTES // limits.MIB} MiB"
        raise invalid(f"a transaction holds {limit} of keys and values at most; split it up")


def check_read_totals(count: int, size: int) -> None:
    if count > limits.READ_KEYS or size > limits.READ_BYTES:
        limit = f"{limits.READ_KEYS:,} keys and spans, or {limits.READ_BYTES // limits.MIB} MiB"
        raise invalid(f"a request names at most {limit} of them; use a scan or a snapshot")


def _check_integer(name: str, text: bytes) -> None:
    if parse_integer(text) is None:
        raise invalid(f"the {name} must be an integer of at most {limits.INTEGER_DIGITS} digits")
