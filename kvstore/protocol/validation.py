"""What makes a request invalid. The client checks to fail early, and every node checks again."""

from collections.abc import Sequence

from kvstore.protocol import keyspace
from txn import limits, queues
from txn.clock import END_OF_TIME, SECOND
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


def check_space(space: bytes) -> None:
    if space not in keyspace.CLIENT_SPACES:
        raise invalid(f"there is no key space {space!r}")


def without_space(key: bytes) -> bytes:
    check_space(key[:1])
    return key[1:]


def _bounds_without_space(start: bytes, end: bytes) -> tuple[bytes, bytes]:
    check_space(space := start[:1])
    if not start < end <= keyspace.inner_span(b"", b"", space).end:
        raise invalid("a span must end after it starts, and in the same key space")
    return start[1:], end[1:]


def check_reads(reads: Reads, prefixed: bool = False) -> None:
    keys, bounds = reads.keys[:], [(span.start, span.end) for span in reads.spans[:]]
    if prefixed:
        keys = [*map(without_space, keys)]
        bounds = [_bounds_without_space(*pair) for pair in bounds]
    size = sum(map(check_key, keys)) + sum(check_bounds(*pair) for pair in bounds)
    check_read_totals(len(reads.keys) + len(reads.spans), size)


def check_bundled_keys(keys: Sequence[bytes]) -> None:
    if not 0 < len(keys) <= limits.BUNDLE_KEYS:
        raise invalid(f"a bundle holds 1 to {limits.BUNDLE_KEYS} keys")
    check_key(min(keys, key=len))
    check_key(max(keys, key=len))


def check_bundle(bundle: Bundle, prefixed: bool) -> None:
    keys, values, actions = bundle.keys[:], bundle.values[:], bundle.actions[:]
    if prefixed:
        if not {key[:1] for key in keys} <= {keyspace.USER, keyspace.SYSTEM}:
            raise invalid("a bundle cannot reach that key space")
        keys = [key[1:] for key in keys]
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
        rows = zip(values, actions, strict=True)
        for amount in {value for value, action in rows if action == Bundle.ADD}:
            _check_integer("amount", amount)


def _check_phase(write: Write) -> None:
    ops = write.ops
    starts_with_get = write.prefixed and ops and ops[0].HasField("get")
    has_id = starts_with_get and ops[0].key[:1] == keyspace.EXTERNAL
    is_bare = len(ops) == 1 and not write.HasField("reads")
    is_decision = write.phase in (Write.COMMIT, Write.ROLLBACK) and is_bare
    if not has_id or not (write.phase == Write.PREPARE or is_decision):
        raise invalid(
            "a `phase` needs a Get of the global id as its first op, and a decision no more"
        )


def check_write(write: Write) -> None:
    if write.phase:
        _check_phase(write)
    if write.HasField("bundle"):
        if write.ops or write.HasField("reads"):
            raise invalid("a write has either a bundle, or operations and reads")
        check_bundle(write.bundle, write.prefixed)
        return
    size = reads = range_deletes = receipts = 0
    renewable: set[bytes] = set()
    for position, op in enumerate(write.ops[:]):
        action = op.WhichOneof("action")
        size += _check_op(op, action, write.prefixed)
        if action == "receipt" and (position or not write.prefixed):
            raise invalid("a receipt must be the first op of a prefixed write")
        if write.prefixed and op.key.startswith(keyspace.QUEUES):
            if write.restoring:
                renewable.add(op.key)
            _check_queue_op(op, action, renewable)
        receipts += action == "receipt"
        reads += action in ("get", "check")
        range_deletes += action == "delete_range"
    if range_deletes > limits.RANGE_DELETE_OPS:
        raise invalid(f"a write holds {limits.RANGE_DELETE_OPS} range deletions at most")
    check_write_totals(len(write.ops) - reads - receipts, size)
    if reads:
        check_read_totals(reads, 0)
    if write.HasField("reads"):
        check_reads(write.reads, write.prefixed)


def _check_queue_op(op: Op, action: str | None, renewable: set[bytes]) -> None:
    """Only a commit gives a queue key its version. Otherwise a key could precede its commit."""
    if action != "delete_range" and not queues.is_well_formed(op.key):
        raise invalid("a key in a queue is a name, a zero byte and a ticket")
    if op.check.alive:
        renewable.add(op.key)
    is_allowed = action == "put" and (queues.is_pending(op.key) or op.key in renewable)
    if action in ("put", "add", "receipt") and not is_allowed:
        raise invalid("a key in a queue is put as pending, or after a check that it is alive")


def _check_op(op: Op, action: str | None, prefixed: bool) -> int:
    if action == "delete_range":
        bounds = op.key, op.delete_range.end
        return check_bounds(*(_bounds_without_space(*bounds) if prefixed else bounds))
    size = check_key(without_space(op.key) if prefixed else op.key)
    if op.ttl_ns and (action != "put" or op.ttl_ns > limits.TTL_SECONDS * SECOND):
        raise invalid("only a put can have a ttl, and of 100 years at most")
    if op.expires_at and (action != "put" or op.ttl_ns or op.expires_at >= END_OF_TIME):
        raise invalid("only a put without a ttl can have an `expires_at`, which is a version")
    match action:
        case "put":
            return size + check_value(op.put)
        case "add":
            _check_integer("amount", op.add.amount.encode())
            if op.add.HasField("minimum"):
                _check_integer("minimum", op.add.minimum.encode())
            return size + len(op.add.amount)
        case "check":
            if not (op.check.HasField("version") or op.check.HasField("value") or op.check.alive):
                raise invalid("a check needs a version or a value to compare with")
            return size + check_value(op.check.value)
        case "receipt":
            check_value(op.receipt.note)
            if op.receipt.results or len(op.receipt.fingerprint) > limits.KEY_BYTES:
                raise invalid("a receipt comes with a short fingerprint, and no results")
            return 0
        case None:
            raise invalid("an operation has no action")
    return size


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
