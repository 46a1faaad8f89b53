"""The asyncio client's calls. docs/client.md is their manual."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, Self, TypeVar, cast

from kvstore.client import arguments, reads, values
from kvstore.client.arguments import Data, Folder, Moment
from kvstore.client.reads import Entries, ScanCursor, Snapshot
from kvstore.client.records import Records
from kvstore.client.transactions import prepared
from kvstore.client.transactions.attempt import Attempt, Attempts
from kvstore.client.transactions.contention import Contender, Contention
from kvstore.client.transactions.idempotency import IdempotencyKey, TransactKey
from kvstore.client.transactions.transaction import Transaction
from kvstore.client.transport.bundles import Bundles
from kvstore.client.transport.session import Session
from kvstore.client.values import Add, Check, Delete, Entry, Operation, Put, Result
from kvstore.client.watches import Watch
from kvstore.errors import Conflict, InvalidRequest
from kvstore.locks.lock import Lock
from kvstore.protocol import validation
from kvstore.topics.subscription import Subscription
from kvstore.v1.kv_pb2 import Request
from txn.v1.data_pb2 import Bundle, Outcome, Write

T = TypeVar("T")

_PUT, _DELETE, _ADD = Bundle.PUT, Bundle.DELETE, Bundle.ADD


def connect(
    endpoints: str | Iterable[str] | None = None,
    *,
    timeout: float = 10.0,
    certs: Folder | None = None,
    token: str | None = None,
    cluster: str | None = None,
) -> "Client":
    """A client that dials when it is first used, in each event loop and each process."""
    credentials, pin = arguments.credentials(certs, token), arguments.pin(cluster)
    return Client(Session.over_tcp(arguments.endpoints(endpoints), timeout, credentials, pin))


class Client:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._bundles = Bundles(session)
        self._contention = Contention(session)
        self.attempts = partial(Attempts, self._bundles, self._contention)
        """For the blocking client too, whose `transact` runs on its caller's thread."""
        self.records = Records(session)
        """For the parts of the library that keep their state in the store."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    async def get(
        self,
        key: Data,
        *,
        at: Moment | None = None,
        max_staleness: float | None = None,
        timeout: float | None = None,
    ) -> bytes | None:
        """The value, or None. With `max_staleness`, any replica may answer."""
        if at is None and max_staleness is None:
            if found := await self._bundles.read(arguments.key(key), timeout):
                return found[1] if found[0] else None
            timeout = found.timeout
        entry = await self._read_alone(key, at, max_staleness, timeout)
        return entry.value if entry else None

    async def entry(
        self,
        key: Data,
        *,
        at: Moment | None = None,
        max_staleness: float | None = None,
        timeout: float | None = None,
    ) -> Entry | None:
        """The value with its version, or None."""
        key = arguments.key(key)
        if at is None and max_staleness is None:
            if found := await self._bundles.read(key, timeout):
                version, value, expiry = found
                return Entry(key, value, version, arguments.time_of(expiry)) if version else None
            timeout = found.timeout
        return await self._read_alone(key, at, max_staleness, timeout)

    async def get_many(
        self, keys: Iterable[Data], *, at: Moment | None = None, timeout: float | None = None
    ) -> list[bytes | None]:
        """The values, from one snapshot."""
        return await reads.get_many(self._session, keys, arguments.moment(at), timeout)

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
    ) -> Entries:
        """Entries in byte order, from one snapshot. `end` is excluded; `timeout` is per page."""
        span = arguments.span(prefix, start, end)
        cursor = ScanCursor(span, limit, reverse, arguments.moment(at))
        return reads.scan(self._session, cursor, timeout)

    def history(self, key: Data, *, timeout: float | None = None) -> Entries:
        """The key's kept versions, newest first."""
        return reads.history(self._session, arguments.key(key), timeout)

    async def put(
        self,
        key: Data,
        value: Data,
        *,
        if_version: int | None = None,
        ttl: float | None = None,
        idempotency_key: Data | None = None,
        timeout: float | None = None,
    ) -> int:
        """Returns the version. `if_version=0` means "if absent"."""
        key, value = arguments.key(key), arguments.value(value)
        if if_version is None and ttl is None and idempotency_key is None:
            if done := await self._bundles.write(_PUT, key, value, timeout):
                return done[0]
            timeout = done.timeout
        ops = _guarded(Put(key, value, ttl), if_version)
        return (await self._commit(ops, idempotency_key, timeout)).version

    async def delete(
        self,
        key: Data,
        *,
        if_version: int | None = None,
        idempotency_key: Data | None = None,
        timeout: float | None = None,
    ) -> int:
        """Returns the version, whether or not the key existed."""
        key = arguments.key(key)
        if if_version is None and idempotency_key is None:
            if done := await self._bundles.write(_DELETE, key, b"", timeout):
                return done[0]
            timeout = done.timeout
        ops = _guarded(Delete(key), if_version)
        return (await self._commit(ops, idempotency_key, timeout)).version

    async def delete_range(
        self,
        prefix: Data | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        timeout: float | None = None,
    ) -> int:
        """Deletes atomically, and returns how many keys there were."""
        if prefix is None and start is None and end is None:
            raise InvalidRequest('give a prefix, start or end; the prefix "" deletes everything')
        span = arguments.span(prefix, start, end)
        if span is None:
            return 0
        request = Request()
        request.commit.ops.add(key=span.start).delete_range.end = span.end
        return (await self._session.commit(request, timeout)).results[0].deleted

    async def add(
        self,
        key: Data,
        amount: int,
        *,
        minimum: int | None = None,
        idempotency_key: Data | None = None,
        timeout: float | None = None,
    ) -> int:
        """Returns the new number. An absent key counts as 0."""
        key, digits = arguments.key(key), arguments.integer(amount, "amount").encode()
        if minimum is None and idempotency_key is None:
            if done := await self._bundles.write(_ADD, key, digits, timeout):
                return int(done[1])
            timeout = done.timeout
        outcome = await self._commit([Add(key, amount, minimum)], idempotency_key, timeout)
        return int(outcome.results[0].value)

    async def atomic(
        self, *ops: Operation, idempotency_key: Data | None = None, timeout: float | None = None
    ) -> Result:
        """Runs the operations in order, all or none. It never raises Conflict."""
        outcome = await self._commit(ops, idempotency_key, timeout)
        results: list[Any] = [None] * len(ops)
        for result in outcome.results:
            if result.HasField("value"):
                is_sum = isinstance(ops[result.op], Add)
                results[result.op] = int(result.value) if is_sum else result.value
        return Result(outcome.version, results)

    async def transact(
        self,
        fn: Callable[..., Awaitable[T]],
        *args: Any,
        strict: bool = False,
        idempotency_key: Data | None = None,
        fingerprint: Data | None = None,
        timeout: float | None = None,
    ) -> T:
        """Runs `fn(tx, *args)` and commits, again after each conflict until `timeout` is up."""
        attempts = self.attempts(strict, timeout)
        key = TransactKey.of(idempotency_key, fingerprint, self._session.user, fn, args)
        while True:
            try:
                async with Transaction(attempts.begin()) as tx:
                    if key and (earlier := await key.recall(tx.attempt)):
                        return cast(T, key.result_of(earlier))
                    running = fn(tx, *args)
                    if not inspect.isawaitable(running):
                        raise InvalidRequest("the asyncio client's transact takes an `async def`")
                    result = await running
                    if key:
                        key.remember(tx.attempt, result)
                    return result
            except Conflict as conflict:
                await asyncio.sleep(attempts.pause_after(conflict))

    def transaction(self, *, strict: bool = False, timeout: float | None = None) -> Transaction:
        """One attempt. Use it with `async with`, or end it with `commit` or `rollback`."""
        contender = Contender(self._contention, is_retried=False)
        return Transaction(Attempt(self._bundles, contender, strict, timeout))

    def snapshot(self, at: Moment | None = None, *, timeout: float | None = None) -> Snapshot:
        """A read-only view of one version. Use it with `async with`."""
        return Snapshot(self._session, arguments.moment(at), timeout)

    def watch(
        self, prefix: Data = "", *, after: Moment | None = None, timeout: float | None = None
    ) -> Watch:
        """Each commit that changes keys with the prefix, in order, from now or from `after`."""
        span = arguments.span(prefix, None, None)
        assert span is not None
        return Watch(self._session, span, arguments.moment(after), timeout)

    def lock(self, name: Data, *, ttl: float = 10, timeout: float | None = None) -> Lock:
        """Use it with `async with`. It waits for the lock for `timeout`, or else for ever."""
        return Lock(self.records, arguments.name(name, "lock's name"), ttl, timeout)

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
        store = Records(self._session, self._session.timeout(timeout))
        return Subscription(store, topic, group, ttl, max_attempts, ack_timeout)

    async def prepared(self, *, timeout: float | None = None) -> list[str]:
        """The global ids of the transactions that wait for a decision, the oldest first."""
        found = await prepared.listing(self._session, timeout)
        return [transaction.gid.decode(errors="replace") for transaction in found]

    async def commit_prepared(self, gid: str, *, timeout: float | None = None) -> int:
        """Returns the version."""
        return await prepared.decide(self._session, gid, Write.COMMIT, timeout)

    async def rollback_prepared(self, gid: str, *, timeout: float | None = None) -> None:
        await prepared.decide(self._session, gid, Write.ROLLBACK, timeout)

    async def _read_alone(
        self, key: Data, at: Moment | None, max_staleness: float | None, timeout: float | None
    ) -> Entry | None:
        staleness_ns = arguments.staleness_ns(max_staleness, at)
        response = await reads.get(self._session, key, arguments.moment(at), timeout, staleness_ns)
        return Entry.of(response.entries[0]) if response.entries else None

    async def _commit(
        self, ops: Iterable[Operation], idempotency_key: Data | None, timeout: float | None
    ) -> Outcome:
        request = Request()
        request.commit.SetInParent()
        request.commit.ops.extend([values.encode(op) for op in ops])
        arguments.checked(validation.check_write, request.commit)
        if idempotency_key is None:
            return await self._session.commit(request, timeout)
        key = IdempotencyKey(idempotency_key, self._session.user)
        return await key.commit(Records(self._session, timeout), request.commit)


def _guarded(op: Put | Delete, if_version: int | None) -> list[Operation]:
    return [op] if if_version is None else [Check(op.key, version=if_version), op]
