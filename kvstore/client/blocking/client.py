"""The blocking client. Each call runs its twin in `asynchronous.py`, on the caller's thread."""

import inspect
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, Self, TypeVar, cast

from kvstore.client import arguments, asynchronous, watches
from kvstore.client.arguments import Data, Folder, Moment
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.blocking.session import BlockingSession
from kvstore.client.blocking.streams import Lock, Subscription, Watch
from kvstore.client.blocking.twins import blocking, bundled
from kvstore.client.blocking.views import Snapshot, Transaction, iterate
from kvstore.client.transactions import transaction
from kvstore.client.transactions.idempotency import TransactKey
from kvstore.client.transport.session import Session
from kvstore.client.values import Entry
from kvstore.errors import Conflict, InvalidRequest

T = TypeVar("T")


def connect(
    endpoints: str | Iterable[str] | None = None,
    *,
    timeout: float = 10.0,
    certs: Folder | None = None,
    token: str | None = None,
    cluster: str | None = None,
) -> "Client":
    """A client that threads, greenlets and forked processes can share. It dials on first use.

    `endpoints` is a list or "a:1,b:2", and defaults to KVSTORE_ENDPOINTS or the local cluster.
    `certs` and `token` default to KVSTORE_CERTS and KVSTORE_TOKEN. With `cluster`, which defaults
    to KVSTORE_CLUSTER, it uses only nodes of the cluster with that name or id.
    """
    credentials, pin = arguments.credentials(certs, token), arguments.pin(cluster)
    session = Session.over_tcp(arguments.endpoints(endpoints), timeout, credentials, pin)
    return Client(session, LoopThread(session.close))


class Client:
    def __init__(self, shared: Session, thread: LoopThread) -> None:
        self._thread = thread
        self._on_loop = asynchronous.Client(shared)
        """For locks, subscriptions and `run`, and for the calls of many threads at once."""
        self._session = BlockingSession(shared, thread)
        self._inner = asynchronous.Client(self._session)
        self._run = self._session.run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._session.disconnect()
        self._thread.close()

    get = bundled(asynchronous.Client.get)
    entry = bundled(asynchronous.Client.entry)
    get_many = blocking(asynchronous.Client.get_many)
    put = bundled(asynchronous.Client.put)
    delete = bundled(asynchronous.Client.delete)
    delete_range = blocking(asynchronous.Client.delete_range)
    add = bundled(asynchronous.Client.add)
    atomic = blocking(asynchronous.Client.atomic)
    prepared = blocking(asynchronous.Client.prepared)
    commit_prepared = blocking(asynchronous.Client.commit_prepared)
    rollback_prepared = blocking(asynchronous.Client.rollback_prepared)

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
        return iterate(self._run, entries)

    def history(self, key: Data, *, timeout: float | None = None) -> Iterator[Entry]:
        """The key's kept versions, newest first."""
        return iterate(self._run, self._inner.history(key, timeout=timeout))

    def transact(
        self,
        fn: Callable[..., T],
        *args: Any,
        strict: bool = False,
        idempotency_key: Data | None = None,
        fingerprint: Data | None = None,
        timeout: float | None = None,
    ) -> T:
        """Runs `fn(tx, *args)` and commits, again after each conflict until `timeout` is up."""
        if inspect.iscoroutinefunction(fn):
            raise InvalidRequest("an `async def` needs the client of kvstore.aio.connect")
        attempts = self._inner.attempts(strict, timeout)
        key = TransactKey.of(idempotency_key, fingerprint, self._session.user, fn, args)
        while True:
            attempt = attempts.begin()
            try:
                with Transaction(
                    transaction.Transaction(attempt), self._session, self._thread
                ) as tx:
                    if key and (earlier := self._run(key.recall(attempt))):
                        return cast(T, key.result_of(earlier))
                    result = fn(tx, *args)
                    if key:
                        key.remember(attempt, result)
                    return result
            except Conflict as conflict:
                time.sleep(attempts.pause_after(conflict))

    def transaction(self, *, strict: bool = False, timeout: float | None = None) -> Transaction:
        """One attempt. Use it with `with`, or end it with `commit` or `rollback`."""
        return Transaction(
            self._inner.transaction(strict=strict, timeout=timeout), self._session, self._thread
        )

    def snapshot(self, at: Moment | None = None, *, timeout: float | None = None) -> Snapshot:
        """A read-only view of one version."""
        return Snapshot(self._inner.snapshot(at, timeout=timeout), self._run)

    def watch(
        self, prefix: Data = "", *, after: Moment | None = None, timeout: float | None = None
    ) -> Watch:
        """Each commit that changes keys with the prefix, in order, from now or from `after`."""
        span, version = arguments.span(prefix, None, None), arguments.moment(after)
        assert span is not None
        inner = watches.Watch(self._session, span, version, timeout, is_awaited=True)
        return Watch(self._run(inner.__aenter__()), self._run)

    def lock(self, name: Data, *, ttl: float = 10, timeout: float | None = None) -> Lock:
        """Use it with `with`. It waits for the lock for `timeout`, or else for ever."""
        return Lock(self._on_loop.lock(name, ttl=ttl, timeout=timeout), self._thread)

    def subscribe(
        self,
        topic: Data,
        group: Data,
        *,
        ttl: float = 5,
        max_attempts: int | None = 5,
        ack_timeout: float = 60,
        timeout: float | None = None,
    ) -> Subscription:
        """The topic's messages, at least once and in order. One consumer of a group gets them."""
        inner = self._on_loop.subscribe(
            topic,
            group,
            ttl=ttl,
            max_attempts=max_attempts,
            ack_timeout=ack_timeout,
            timeout=timeout,
        )
        return Subscription(inner, self._thread)

    def run(self, work: Callable[[asynchronous.Client], Coroutine[Any, Any, T]]) -> T:
        """Runs `work(db)` with the asyncio client that is behind this one."""
        return self._thread.run(work(self._on_loop))
