"""A transaction's writes, until it commits."""

from kvstore import validation
from kvstore.client.session import error_of
from kvstore.client.values import Entry
from txn.errors import Refused
from txn.evaluate import run_add
from txn.spans import Span
from txn.v1.data_pb2 import Op


class WriteBuffer:
    def __init__(self) -> None:
        self._ops: dict[bytes, tuple[Op, ...]] = {}  # in the order that keys were first written
        self._count = self._size = 0

    def ops(self) -> list[Op]:
        return [op for ops in self._ops.values() for op in ops]

    def __bool__(self) -> bool:
        return bool(self._ops)

    def add(self, op: Op) -> None:
        """Past a limit it raises, and the buffer stays as it was."""
        earlier = self._ops.get(op.key, ())
        # An addition can fail, so it stays even if the key is overwritten afterwards.
        replaces = earlier and not op.HasField("add") and not earlier[-1].HasField("add")
        try:
            count, size = self._count + 1, self._size + _size_of(op)
            if replaces:
                count, size, earlier = count - 1, size - _size_of(earlier[-1]), earlier[:-1]
            validation.check_write_totals(count, size)
        except Refused as refusal:
            raise error_of(refusal.failure) from None
        self._ops[op.key], self._count, self._size = (*earlier, op), count, size

    def decides(self, key: bytes) -> bool:
        """Whether the key's value is the same whatever the store holds."""
        return key in self._ops and not all(op.HasField("add") for op in self._ops[key])

    def value(self, key: bytes, stored: bytes | None) -> bytes | None:
        if (ops := self._ops.get(key)) is None:
            return stored
        last_set = max((n for n, op in enumerate(ops) if not op.HasField("add")), default=0)
        try:
            for op in ops[last_set:]:
                if op.HasField("add"):
                    stored = run_add(key, stored, op.add)
                else:
                    stored = op.put if op.HasField("put") else None
        except Refused as refusal:
            raise error_of(refusal.failure) from None
        return stored

    def copy(self) -> "WriteBuffer":
        twin = WriteBuffer()
        twin._ops = dict(self._ops)
        return twin

    def lay_over(self, stored: list[Entry], span: Span, reverse: bool) -> list[Entry]:
        """What a scan of `span` finds, given what the store holds there."""
        own = [key for key in self._ops if span.start <= key and (not span.end or key < span.end)]
        if not own:
            return stored
        entries = {entry.key: entry for entry in stored}
        for key in own:
            before = entries.pop(key, None)
            if (value := self.value(key, before.value if before else None)) is not None:
                entries[key] = Entry(key, value, 0)
        return [entries[key] for key in sorted(entries, reverse=reverse)]


def _size_of(op: Op) -> int:
    return validation.check_op(op, op.WhichOneof("action"))
