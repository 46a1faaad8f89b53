"""The blocking face of the client. Each call is that of `asynchronous.py`, run on a thread."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

from kvstore.client import arguments, asynchronous, reading, transaction
from kvstore.client.arguments import Data, Moment
from kvstore.client.bundles import Bundles
from kvstore.client.loop_thread import LoopThread
from kvstore.client.session import Session
from kvstore.client.values import Entry, Operation, Result
from kvstore.errors import Conflict, InvalidRequest
from kvstore.net.grpc_thread import ThreadNetwork

T = TypeVar("T")


def connect(endpoints: str | Iterable[str] | None = None, *, timeout: float = 10.0) -> "Client":
    """A client that any number of threads can share. It dials when it is first used.

    `endpoints` is a list or "a:1,b:2", and defaults to KVSTORE_ENDPOINTS or the local cluster.
    """
    session = Session(arguments.endpoints(endpoints), ThreadNetwork(), timeout)
    return Client(session, LoopThread(session.close))


def _iterate(thread: LoopThread, entries: reading.Entries) -> Iterator[Entry]:
    async def next_page() -> list[Entry] | None:
        return await entries.next_page()

    while (page := thread.run(next_page())) is not None:
        yield from page


class _View:
    """The reads that snapshots and transactions share."""

    def __init__(
        self, inner: reading.Snapshot | transaction.Transaction, thread: LoopThread
    ) -> None:
        self._view = inner
        self._thread = thread

    def __enter__(self) -> Self:
        return self

    def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        return self._thread.run(self._view.get(key, timeout=timeout))

    def get_many(self, keys: Iterable[Data], *, timeout: float | None = None) -> list[bytes | None]:
        return self._thread.run(self._view.get_many(arguments.keys(keys), timeout=timeout))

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
        return _iterate(self._thread, entries)


class Snapshot(_View):
    """The store at one version."""

    def __init__(self, inner: reading.Snapshot, thread: LoopThread) -> None:
        super().__init__(inner, thread)
        self.version = thread.run(inner.__aenter__()).version

    def __exit__(self, *exception: object) -> None:
        pass


class Transaction(_View):
    """One attempt. Leaving its `with` block commits it, unless an exception is the reason."""

    def __init__(self, inner: transaction.Transaction, thread: LoopThread) -> None:
        super().__init__(inner, thread)
        self._inner = inner

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None and self._inner.is_open:
            self.commit()
        self.rollback()

    def put(self, key: Data, value: Data) -> None:
        self._inner.put(key, value)

    def delete(self, key: Data) -> None:
        self._inner.delete(key)

    def add(self, key: Data, amount: int, *, minimum: int | None = None) -> None:
        """Done at commit and without reading the key, so that it causes no conflict."""
        self._inner.add(key, amount, minimum=minimum)

    def commit(self, *, timeout: float | None = None) -> int:
        """The version that it wrote at, or if it wrote nothing, the one that it read at."""
        return self._thread.run(self._inner.commit(timeout=timeout))

    def rollback(self, *, timeout: float | None = None) -> None:
        self._inner.is_open = False


class Client:
    def __init__(self, session: Session, thread: LoopThread) -> None:
        self._bundles = Bundles(session)
        self._inner = asynchronous.Client(session, self._bundles)
        self._thread = thread

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._thread.close()

    def get(
        self, key: Data, *, at: Moment | None = None, timeout: float | None = None
    ) -> bytes | None:
        """The value, or None."""
        return self._thread.run(self._inner.get(key, at=at, timeout=timeout))

    def entry(
        self, key: Data, *, at: Moment | None = None, timeout: float | None = None
    ) -> Entry | None:
        """The value with its version, or None."""
        return self._thread.run(self._inner.entry(key, at=at, timeout=timeout))

    def get_many(
        self, keys: Iterable[Data], *, at: Moment | None = None, timeout: float | None = None
    ) -> list[bytes | None]:
        """The values, from one snapshot."""
        # `keys` is used up on this thread, since it may be a generator that calls the client.
        return self._thread.run(self._inner.get_many(arguments.keys(keys), at=at, timeout=timeout))

    def scan(
        self,
        prefix: Data = "",
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        at: Moment | None = None,
        timeout: float | None = None,
    ) -> Iterator[Entry]:
        """Entries in byte order, from one snapshot. `end` is excluded; `timeout` is per page."""
        entries = self._inner.scan(
            prefix, start=start, end=end, limit=limit, reverse=reverse, at=at, timeout=timeout
        )
        return _iterate(self._thread, entries)

    def history(self, key: Data, *, timeout: float | None = None) -> Iterator[Entry]:
        """The key's kept versions, newest first."""
        return _iterate(self._thread, self._inner.history(key, timeout=timeout))

    def put(
        self, key: Data, value: Data, *, if_version: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the version. `if_version=0` means "if absent"."""
        return self._thread.run(self._inner.put(key, value, if_version=if_version, timeout=timeout))

    def delete(
        self, key: Data, *, if_version: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the version, whether or not the key existed."""
        return self._thread.run(self._inner.delete(key, if_version=if_version, timeout=timeout))

    def delete_range(
        self,
        prefix: Data | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        timeout: float | None = None,
    ) -> int:
        """Deletes atomically, and returns how many keys there were."""
        call = self._inner.delete_range(prefix, start=start, end=end, timeout=timeout)
        return self._thread.run(call)

    def add(
        self, key: Data, amount: int, *, minimum: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the new number. An absent key counts as 0."""
        return self._thread.run(self._inner.add(key, amount, minimum=minimum, timeout=timeout))

    def atomic(self, *ops: Operation, timeout: float | None = None) -> Result:
        """Runs the operations in order, all or none. It never raises Conflict."""
        return self._thread.run(self._inner.atomic(*ops, timeout=timeout))

    def transact(
        self, fn: Callable[..., T], *args: Any, strict: bool = False, timeout: float | None = None
    ) -> T:
        """Runs `fn(tx, *args)` and commits, again after each conflict until `timeout` is up."""
        if inspect.iscoroutinefunction(fn):
            raise InvalidRequest("an `async def` needs the client of kvstore.aio.connect")
        attempts = transaction.Attempts(self._bundles, strict, timeout, time.monotonic)
        while True:
            try:
                with Transaction(attempts.begin(), self._thread) as tx:
                    return fn(tx, *args)
            except Conflict as conflict:
                time.sleep(attempts.pause_after(conflict))

    def transaction(self, *, strict: bool = False, timeout: float | None = None) -> Transaction:
        """One attempt. Use it with `with`, or end it with `commit` or `rollback`."""
        return Transaction(self._inner.transaction(strict=strict, timeout=timeout), self._thread)

    def snapshot(self, at: Moment | None = None, *, timeout: float | None = None) -> Snapshot:
        """A read-only view of one version."""
        return Snapshot(self._inner.snapshot(at, timeout=timeout), self._thread)
