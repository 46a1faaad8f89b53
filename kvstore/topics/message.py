"""A message as its consumer gets it."""

from bisect import insort
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kvstore.client import records
from kvstore.client.records import Records


class Retry(NamedTuple):
    """A message that is to be delivered again."""

    id: bytes
    attempts: int = 0
    """How many this consumer knows of."""
    reason: str = "it was not acknowledged"


@dataclass(frozen=True, eq=False)
class Message:
    id: str
    """The same on every delivery. Ids sort in the order of commits."""
    key: bytes | None
    payload: bytes
    headers: Mapping[str, str]
    version: int
    attempt: int
    _store: Records = field(repr=False)
    _record: bytes = field(repr=False)
    _retries: deque[Retry] = field(repr=False)

    async def ack(self, *, timeout: float | None = None) -> None:
        await self._store.write(records.delete(self._record), timeout=timeout)

    async def nack(self, reason: object = "it was refused") -> None:
        """Deliver it again next, after a pause, or dead-letter it if this was its last attempt."""
        retry = Retry(bytes.fromhex(self.id), self.attempt, str(reason))
        if all(queued.id != retry.id for queued in self._retries):
            insort(self._retries, retry)

    def requirement(self) -> tuple[bytes, str]:
        return self._record, f"message {self.id} has been acknowledged already"
