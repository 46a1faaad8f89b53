"""A transaction's calls. `attempt.py` is how they work."""

from collections.abc import Generator, Iterable, Mapping
from typing import Any, Protocol, Self

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.reads import Entries, ScanCursor
from kvstore.client.transactions import outbox, prepared
from kvstore.client.transactions.attempt import Attempt
from kvstore.client.transactions.buffer import Step
from kvstore.errors import InvalidRequest
from kvstore.protocol.keyspace import USER
from txn.v1.data_pb2 import Bundle, Op


class Guard(Protocol):
    """A lock or a message, of either kind of client."""

    def requirement(self) -> tuple[bytes, str]:
        """The record that must be alive, and what it means if it is not."""


class Transaction:
    def __init__(self, attempt: Attempt, space: bytes = USER) -> None:
        self.attempt = attempt
        self._space = space

    @property
    def is_open(self) -> bool:
        return self.attempt.is_open

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None and self.is_open:
            await self.commit()
        self.attempt.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def get(
        self, key: Data, *, for_update: bool = False, timeout: float | None = None
    ) -> bytes | None:
        """`for_update` first waits for others that read the key that way, to avoid a conflict."""
        keys = [arguments.key(key)]
        return (await self.attempt.get_many(self._space, keys, timeout, for_update))[0]

    async def get_many(
        self, keys: Iterable[Data], *, for_update: bool = False, timeout: float | None = None
    ) -> list[bytes | None]:
        return await self.attempt.get_many(self._space, arguments.keys(keys), timeout, for_update)

    def scan(
        self,
        prefix: Data = "",
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        timeout: float | None = None,
    ) -> Entries:
        """Shows the transaction's writes as they are now, and not those made while it runs."""
        cursor = ScanCursor(arguments.span(prefix, start, end), limit, reverse, space=self._space)
        return self.attempt.scan(cursor, timeout)

    def put(self, key: Data, value: Data, *, ttl: float | None = None) -> None:
        """`ttl` counts from the commit."""
        step = Step(Bundle.PUT, arguments.value(value), None, arguments.duration_ns(ttl, "ttl"))
        self._buffer(self._space + arguments.key(key), step)

    def delete(self, key: Data) -> None:
        self._buffer(self._space + arguments.key(key), Step(Bundle.DELETE, b""))

    def add(self, key: Data, amount: int, *, minimum: int | None = None) -> None:
        """Done at commit and without reading the key, so that it causes no conflict."""
        floor = None if minimum is None else int(arguments.integer(minimum, "minimum"))
        step = Step(Bundle.ADD, arguments.integer(amount, "amount").encode(), floor)
        self._buffer(self._space + arguments.key(key), step)

    def publish(
        self,
        topic: Data,
        payload: Data,
        *,
        key: Data | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """The message exists if and only if the transaction commits."""
        encoded = outbox.encode(payload, key, headers)
        record = outbox.new_key(arguments.name(topic, "topic"), self.attempt.tags)
        self._buffer(record, Step(Bundle.PUT, encoded))

    def fence(self, lock: Guard) -> None:
        """Makes the commit fail with ConditionFailed unless the lock is still held."""
        self._require(lock, "fence takes a lock")

    def ack(self, message: Guard) -> None:
        """Acknowledges with the commit, which fails with ConditionFailed if that has been done."""
        self._buffer(self._require(message, "ack takes a message"), Step(Bundle.DELETE, b""))

    async def commit(self, *, timeout: float | None = None) -> int:
        """The version that it wrote at, or if it wrote nothing, the one that it read at."""
        return await self.attempt.commit(timeout)

    async def prepare(self, gid: str, *, timeout: float | None = None) -> int:
        """Validates, and locks until `commit_prepared` or `rollback_prepared`."""
        return await self.attempt.prepare(prepared.anchor(gid), timeout)

    async def rollback(self, *, timeout: float | None = None) -> None:
        self.attempt.close()

    def _buffer(self, key: bytes, step: Step) -> None:
        self.attempt.begin_call()
        self.attempt.writes.add(key, step)

    def _require(self, guard: Guard, usage: str) -> bytes:
        self.attempt.begin_call()
        if not hasattr(guard, "requirement"):
            raise InvalidRequest(f"{usage}, not {type(guard).__name__}")
        record, meaning = guard.requirement()
        self.attempt.requirements[record] = Op.Check(alive=True), meaning
        return record
