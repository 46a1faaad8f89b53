"""Gathers small messages into the next big one. Batches form from load, never from a delay."""

import asyncio
from collections import deque
from collections.abc import Callable

_BATCH_BYTES = 4 << 20


def encode_field(field_number: int, message: bytes) -> bytes:
    head = bytearray()
    for number in field_number << 3 | 2, len(message):
        while number > 0x7F:
            head.append(number & 0x7F | 0x80)
            number >>= 7
        head.append(number)
    return bytes(head) + message


class SendQueue:
    """Holds encoded protobuf fields. Joined in any order, they are an encoded message."""

    def __init__(self, on_first: Callable[[], None] | None = None) -> None:
        """A batch leaves as soon as it can, or if `on_first` is given, after `request_send`."""
        self._on_first = on_first or self.request_send
        self._fields: deque[bytes] = deque()
        self._wanted = asyncio.Event()
        self.size = 0

    @property
    def count(self) -> int:
        return len(self._fields)

    def add(self, field_number: int, message: bytes) -> None:
        """Queue `message` as an element of the enclosing message's repeated field."""
        field = encode_field(field_number, message)
        if not (self._fields or self._wanted.is_set()):
            self._on_first()
        self._fields.append(field)
        self.size += len(field)

    def request_send(self) -> None:
        """Have a message go out even if there is nothing to put in it."""
        self._wanted.set()

    def clear(self) -> None:
        self._fields.clear()
        self.size = 0

    async def take(self) -> bytes:
        await self._wanted.wait()
        if self.size <= _BATCH_BYTES:
            batch = b"".join(self._fields)
            self.clear()
        else:
            taken = bytearray(self._fields.popleft())
            while self._fields and len(taken) + len(self._fields[0]) <= _BATCH_BYTES:
                taken += self._fields.popleft()
            batch = bytes(taken)
            self.size -= len(batch)
        if not self._fields:
            self._wanted.clear()
        return batch
