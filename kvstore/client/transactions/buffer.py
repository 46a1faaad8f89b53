"""A transaction's writes, until it commits. Keys begin with the byte of their key space."""

from collections.abc import Mapping
from typing import NamedTuple

from kvstore.client import arguments
from kvstore.client.transport.bundles import Row
from kvstore.client.transport.retries import error_of
from kvstore.client.values import Entry
from kvstore.protocol import validation
from kvstore.protocol.keyspace import SYSTEM, USER
from txn.errors import Refused
from txn.evaluate import add_to
from txn.spans import Span
from txn.v1.data_pb2 import Bundle, Op

_PUT, _ADD = Bundle.PUT, Bundle.ADD


class Step(NamedTuple):
    action: Bundle.Action
    value: bytes
    """For an addition, the amount."""
    minimum: int | None = None
    ttl_ns: int = 0

    @staticmethod
    def of(op: Op) -> "Step":
        """`op` is a put or a deletion."""
        if op.HasField("put"):
            return Step(_PUT, op.put, None, op.ttl_ns)
        return Step(Bundle.DELETE, b"")

    def op(self, key: bytes) -> Op:
        if self.action == _ADD:
            minimum = None if self.minimum is None else str(self.minimum)
            return Op(key=key, add=Op.Add(amount=self.value.decode(), minimum=minimum))
        if self.action == _PUT:
            return Op(key=key, put=self.value, ttl_ns=self.ttl_ns)
        return Op(key=key, delete=Op.Delete())


class WriteBuffer:
    def __init__(self) -> None:
        self._steps: dict[bytes, tuple[Step, ...]] = {}  # in the order that keys were first written
        self._count = self._size = 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, key: bytes) -> bool:
        return key in self._steps

    def add(self, key: bytes, step: Step) -> None:
        """Past a limit it raises, and the buffer stays as it was."""
        earlier = self._steps.get(key, ())
        count, size = self._count + 1, self._size + len(key) - 1 + len(step.value)
        # An addition can fail, so it stays even if the key is overwritten afterwards.
        if earlier and _ADD not in (step.action, earlier[-1].action):
            count, size = count - 1, size - (len(key) - 1 + len(earlier[-1].value))
            earlier = earlier[:-1]
        arguments.checked(validation.check_write_totals, count, size)
        self._steps[key], self._count, self._size = (*earlier, step), count, size

    def ops(self) -> list[Op]:
        return [step.op(key) for key, steps in self._steps.items() for step in steps]

    def rows(self, read_at: Mapping[bytes, int]) -> list[Row] | None:
        """The writes and reads as rows of a bundle, or None if a bundle cannot express them."""
        rows: list[Row] = []
        for key, steps in self._steps.items():
            action, value, minimum, ttl_ns = steps[0]
            if len(steps) > 1 or minimum is not None or ttl_ns or key[:1] not in (USER, SYSTEM):
                return None
            rows.append((key, value, action, read_at.get(key, 0)))
        return rows + [
            (key, b"", Bundle.READ, at) for key, at in read_at.items() if key not in self._steps
        ]

    def decides(self, key: bytes) -> bool:
        """Whether the key's value is the same whatever the store holds."""
        return key in self._steps and any(step.action != _ADD for step in self._steps[key])

    def value(self, key: bytes, stored: bytes | None) -> bytes | None:
        if (steps := self._steps.get(key)) is None:
            return stored
        last_set = max((n for n, step in enumerate(steps) if step.action != _ADD), default=0)
        try:
            for action, value, minimum, _ in steps[last_set:]:
                if action == _ADD:
                    stored = add_to(key[1:], stored, int(value), minimum)
                else:
                    stored = value if action == _PUT else None
        except Refused as refusal:
            raise error_of(refusal.failure) from None
        return stored

    def copy(self) -> "WriteBuffer":
        copied = WriteBuffer()
        copied._steps = dict(self._steps)
        return copied

    def overlay(self, stored: list[Entry], span: Span, reverse: bool) -> list[Entry]:
        """What a scan of `span` finds, given what the store holds there."""
        own = [key for key in self._steps if span.holds(key)]
        if not own:
            return stored
        entries = {entry.key: entry for entry in stored}
        for key in own:
            before = entries.pop(key[1:], None)
            if (value := self.value(key, before.value if before else None)) is not None:
                entries[key[1:]] = Entry(key[1:], value, 0)
        return [entries[key] for key in sorted(entries, reverse=reverse)]
