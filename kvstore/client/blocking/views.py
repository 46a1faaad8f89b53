"""Snapshots and transactions, blocking."""

import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import closing
from typing import Any, Self, TypeVar

from kvstore.client import reads
from kvstore.client.arguments import Data
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.blocking.session import BlockingSession
from kvstore.client.blocking.twins import Run, blocking, plain
from kvstore.client.transactions import transaction
from kvstore.client.values import Entry

T = TypeVar("T")


def iterate(run: Run, entries: reads.Entries) -> Iterator[Entry]:
    while (page := run(entries.next_page())) is not None:
        yield from page


class _View:
    """What snapshots and transactions share."""

    def __init__(self, inner: reads.Snapshot | transaction.Transaction, run: Run) -> None:
        self._view = inner
        self._run = run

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
        return iterate(self._run, entries)


class Snapshot(_View):
    """The store at one version."""

    def __init__(self, inner: reads.Snapshot, run: Run) -> None:
        super().__init__(inner, run)
        self._inner = inner
        self.version = run(inner.__aenter__()).version

    def __exit__(self, *exception: object) -> None:
        pass

    get = blocking(reads.Snapshot.get)
    get_many = blocking(reads.Snapshot.get_many)


class Transaction(_View):
    """One attempt. Leaving its `with` block commits it, unless an exception is the reason."""

    def __init__(
        self, inner: transaction.Transaction, session: BlockingSession, thread: LoopThread
    ) -> None:
        one_at_a_time = threading.RLock()  # threads may share a transaction

        def run(work: Coroutine[Any, Any, T]) -> T:
            with closing(work):
                thread.check_may_block()
                with one_at_a_time:
                    return session.run(work)

        super().__init__(inner, run)
        self._thread, self._one_at_a_time = thread, one_at_a_time
        self._inner = inner
        self.attempt = inner.attempt

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        try:
            if error_type is None and self._inner.is_open:
                self.commit()
        finally:
            self.rollback()

    get = blocking(transaction.Transaction.get)
    get_many = blocking(transaction.Transaction.get_many)
    commit = blocking(transaction.Transaction.commit)
    prepare = blocking(transaction.Transaction.prepare)
    put = plain(transaction.Transaction.put)
    delete = plain(transaction.Transaction.delete)
    add = plain(transaction.Transaction.add)
    publish = plain(transaction.Transaction.publish)
    fence = plain(transaction.Transaction.fence)
    ack = plain(transaction.Transaction.ack)

    def run(self, work: Callable[[transaction.Transaction], Coroutine[Any, Any, T]]) -> T:
        """Runs `work(tx)` with the asyncio transaction that is behind this one."""
        self._thread.check_may_block()
        with self._one_at_a_time:
            return self._thread.run(work(self._inner))

    def rollback(self, *, timeout: float | None = None) -> None:
        self.attempt.close()
