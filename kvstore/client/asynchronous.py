"""The client's calls. docs/client.md is their manual."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Self, TypeVar

from kvstore import validation
from kvstore.client import arguments, reading, values
from kvstore.client.arguments import Data, Moment
from kvstore.client.bundles import Bundles
from kvstore.client.reading import Entries, ScanCursor, Snapshot
from kvstore.client.session import Session
from kvstore.client.transaction import Attempts, Transaction
from kvstore.client.values import Add, Check, Delete, Entry, Operation, Put, Result
from kvstore.errors import Conflict, InvalidRequest
from kvstore.net.grpc_aio import AioNetwork
from kvstore.v1.kv_pb2 import Request
from txn.v1.data_pb2 import Bundle, Outcome

T = TypeVar("T")

_PUT, _DELETE, _ADD = Bundle.PUT, Bundle.DELETE, Bundle.ADD


def connect(endpoints: str | Iterable[str] | None = None, *, timeout: float = 10.0) -> "Client":
    """A client for one event loop. It dials when it is first used."""
    return Client(Session(arguments.endpoints(endpoints), AioNetwork(), timeout))


class Client:
    def __init__(self, session: Session, bundles: Bundles | None = None) -> None:
        self._session = session
        self._bundles = bundles or Bundles(session)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    async def get(
        self, key: Data, *, at: Moment | None = None, timeout: float | None = None
    ) -> bytes | None:
        """The value, or None."""
        if at is None and (found := await self._bundles.read(arguments.key(key), timeout)):
            return found[1] if found[0] else None
        entries = (await reading.get(self._session, key, arguments.moment(at), timeout)).entries
        return entries[0].value if entries else None

    async def entry(
        self, key: Data, *, at: Moment | None = None, timeout: float | None = None
    ) -> Entry | None:
        """The value with its version, or None."""
        key = arguments.key(key)
        if at is None and (found := await self._bundles.read(key, timeout)):
            return Entry(key, found[1], found[0]) if found[0] else None
        entries = (await reading.get(self._session, key, arguments.moment(at), timeout)).entries
        return Entry(entries[0].key, entries[0].value, entries[0].version) if entries else None

    async def get_many(
        self, keys: Iterable[Data], *, at: Moment | None = None, timeout: float | None = None
    ) -> list[bytes | None]:
        """The values, from one snapshot."""
        return await reading.get_many(self._session, keys, arguments.moment(at), timeout)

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
        return reading.scan(self._session, cursor, timeout)

    def history(self, key: Data, *, timeout: float | None = None) -> Entries:
        """The key's kept versions, newest first."""
        return reading.history(self._session, arguments.key(key), timeout)

    async def put(
        self, key: Data, value: Data, *, if_version: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the version. `if_version=0` means "if absent"."""
        key, value = arguments.key(key), arguments.value(value)
        if if_version is None and (done := await self._bundles.write(_PUT, key, value, timeout)):
            return done[0]
        return (await self._commit(_guarded(Put(key, value), if_version), timeout)).version

    async def delete(
        self, key: Data, *, if_version: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the version, whether or not the key existed."""
        key = arguments.key(key)
        if if_version is None and (done := await self._bundles.write(_DELETE, key, b"", timeout)):
            return done[0]
        return (await self._commit(_guarded(Delete(key), if_version), timeout)).version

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
        self, key: Data, amount: int, *, minimum: int | None = None, timeout: float | None = None
    ) -> int:
        """Returns the new number. An absent key counts as 0."""
        key, digits = arguments.key(key), arguments.integer(amount, "amount").encode()
        if minimum is None and (done := await self._bundles.write(_ADD, key, digits, timeout)):
            return int(done[1])
        return int((await self._commit([Add(key, amount, minimum)], timeout)).results[0].value)

    async def atomic(self, *ops: Operation, timeout: float | None = None) -> Result:
        """Runs the operations in order, all or none. It never raises Conflict."""
        outcome = await self._commit(ops, timeout)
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
        timeout: float | None = None,
    ) -> T:
        """Runs `fn(tx, *args)` and commits, again after each conflict until `timeout` is up."""
        attempts = Attempts(self._bundles, strict, timeout, asyncio.get_running_loop().time)
        while True:
            try:
                async with attempts.begin() as tx:
                    running = fn(tx, *args)
                    if not inspect.isawaitable(running):
                        raise InvalidRequest("the asyncio client's transact takes an `async def`")
                    return await running
            except Conflict as conflict:
                await asyncio.sleep(attempts.pause_after(conflict))

    def transaction(self, *, strict: bool = False, timeout: float | None = None) -> Transaction:
        """One attempt. Use it with `async with`, or end it with `commit` or `rollback`."""
        return Transaction(self._bundles, strict, timeout)

    def snapshot(self, at: Moment | None = None, *, timeout: float | None = None) -> Snapshot:
        """A read-only view of one version. Use it with `async with`."""
        return Snapshot(self._session, arguments.moment(at), timeout)

    async def _commit(self, ops: Iterable[Operation], timeout: float | None) -> Outcome:
        request = Request()
        request.commit.SetInParent()
        request.commit.ops.extend([values.encode(op) for op in ops])
        arguments.checked(validation.check_write, request.commit)
        return await self._session.commit(request, timeout)


def _guarded(op: Put | Delete, if_version: int | None) -> list[Operation]:
    return [op] if if_version is None else [Check(op.key, version=if_version), op]
