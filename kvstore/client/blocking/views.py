"""Snapshots and transactions, blocking."""

from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, Self, TypeVar

from kvstore.client import arguments, reads
from kvstore.client.arguments import Data
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.blocking.twins import blocking, plain
from kvstore.client.transactions import transaction
from kvstore.client.values import Entry

T = TypeVar("T")


def iterate(thread: LoopThread, entries: reads.Entries) -> Iterator[Entry]:
    while (page := thread.run(entries.next_page())) is not None:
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

    get = blocking(transaction.Transaction.get)
    commit = blocking(transaction.Transaction.commit)
    prepare = blocking(transaction.Transaction.prepare)
    put = plain(transaction.Transaction.put)
    delete = plain(transaction.Transaction.delete)
    add = plain(transaction.Transaction.add)
    publish = plain(transaction.Transaction.publish)
    fence = plain(transaction.Transaction.fence)
    ack = plain(transaction.Transaction.ack)

    def get_many(
        self, keys: Iterable[Data], *, for_update: bool = False, timeout: float | None = None
    ) -> list[bytes | None]:
        return self._thread.run(
            self._inner.get_many(arguments.keys(keys), for_update=for_update, timeout=timeout)
        )

    def run(self, work: Callable[[transaction.Transaction], Coroutine[Any, Any, T]]) -> T:
        """Runs `work(tx)` with the asyncio transaction that is behind this one."""
        return self._thread.run(work(self._inner))

    def rollback(self, *, timeout: float | None = None) -> None:
        self.attempt.close()
