"""Snapshots and transactions, blocking."""

from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

from kvstore.client import arguments, reads
from kvstore.client.arguments import Data
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.transactions import transaction
from kvstore.client.transactions.transaction import Guard
from kvstore.client.values import Entry

T = TypeVar("T")


def iterate(thread: LoopThread, entries: reads.Entries) -> Iterator[Entry]:
    async def next_page() -> list[Entry] | None:
        return await entries.next_page()

    while (page := thread.run(next_page())) is not None:
        yield from page


class _View:
    """What snapshots and transactions share."""

    def __init__(self, inner: reads.Snapshot | transaction.Transaction, thread: LoopThread) -> None:
        self._view = inner
        self._thread = thread

    def __enter__(self) -> Self:
        return self

    def scan(
        self,
        prefix: Data = "",
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        timeout: float | None = None,
    ) -> Iterator[Entry]:
        entries = self._view.scan(
            prefix, start=start, end=end, limit=limit, reverse=reverse, timeout=timeout
        )
        return iterate(self._thread, entries)


class Snapshot(_View):
    """The store at one version."""

    def __init__(self, inner: reads.Snapshot, thread: LoopThread) -> None:
        super().__init__(inner, thread)
        self._inner = inner
        self.version = thread.run(inner.__aenter__()).version

    def __exit__(self, *exception: object) -> None:
        pass

    def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        return self._thread.run(self._inner.get(key, timeout=timeout))

    def get_many(self, keys: Iterable[Data], *, timeout: float | None = None) -> list[bytes | None]:
        return self._thread.run(self._inner.get_many(arguments.keys(keys), timeout=timeout))


class Transaction(_View):
    """One attempt. Leaving its `with` block commits it, unless an exception is the reason."""

    def __init__(self, inner: transaction.Transaction, thread: LoopThread) -> None:
        super().__init__(inner, thread)
        self._inner = inner
        self.attempt = inner.attempt

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None and self._inner.is_open:
            self.commit()
        self.rollback()

    def get(
        self, key: Data, *, for_update: bool = False, timeout: float | None = None
    ) -> bytes | None:
        return self._thread.run(self._inner.get(key, for_update=for_update, timeout=timeout))

    def get_many(
        self, keys: Iterable[Data], *, for_update: bool = False, timeout: float | None = None
    ) -> list[bytes | None]:
        return self._thread.run(
            self._inner.get_many(arguments.keys(keys), for_update=for_update, timeout=timeout)
        )

    def put(self, key: Data, value: Data, *, ttl: float | None = None) -> None:
        """`ttl` counts from the commit."""
        self._inner.put(key, value, ttl=ttl)

    def delete(self, key: Data) -> None:
        self._inner.delete(key)

    def add(self, key: Data, amount: int, *, minimum: int | None = None) -> None:
        """Done at commit and without reading the key, so that it causes no conflict."""
        self._inner.add(key, amount, minimum=minimum)

    def publish(
        self,
        topic: Data,
        payload: Data,
        *,
        key: Data | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """The message exists if and only if the transaction commits."""
        self._inner.publish(topic, payload, key=key, headers=headers)

    def fence(self, lock: Guard) -> None:
        """Makes the commit fail with ConditionFailed unless the lock is still held."""
        self._inner.fence(lock)

    def ack(self, message: Guard) -> None:
        """Acknowledges with the commit, which fails with ConditionFailed if that has been done."""
        self._inner.ack(message)

    def commit(self, *, timeout: float | None = None) -> int:
        """The version that it wrote at, or if it wrote nothing, the one that it read at."""
        return self._thread.run(self._inner.commit(timeout=timeout))

    def prepare(self, gid: str, *, timeout: float | None = None) -> int:
        """Validates, and locks until `commit_prepared` or `rollback_prepared`."""
        return self._thread.run(self._inner.prepare(gid, timeout=timeout))

    def run(self, work: Callable[[transaction.Transaction], Coroutine[Any, Any, T]]) -> T:
        """Runs `work(tx)` with the asyncio transaction that is behind this one."""
        return self._thread.run(work(self._inner))

    def rollback(self, *, timeout: float | None = None) -> None:
        self.attempt.close()
