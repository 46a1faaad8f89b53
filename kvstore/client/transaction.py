"""An optimistic, serializable transaction.

All its reads are at one version, and it notes what they covered. Its writes wait here. `commit`
sends both, and the cluster applies the writes if nothing that was read has changed. Until then the
cluster knows nothing of the transaction, so one that is abandoned holds nothing.

A read may come back at a higher version, because it met a write that could have been acknowledged
before the transaction began. The transaction follows it up if its earlier reads still hold there.
"""

import asyncio
from collections.abc import Callable, Generator, Iterable
from typing import Any, Self

from kvstore import validation
from kvstore.client import arguments, reading
from kvstore.client.arguments import Data
from kvstore.client.buffer import Step, WriteBuffer
from kvstore.client.bundles import Bundles, Change, ReadPoint
from kvstore.client.reading import Entries, ScanCursor
from kvstore.client.values import Entry
from kvstore.errors import Conflict, InvalidRequest
from kvstore.v1.kv_pb2 import GetResponse, RecheckRequest, Request
from txn.spans import Span
from txn.v1.data_pb2 import Bundle, Reads

_SHAREABLE_KEYS = 16
_BUNDLED_ATTEMPTS = 3
"""After that its keys are probably hot, and it does better to wait in line for them."""


class Transaction:
    def __init__(
        self, bundles: Bundles, strict: bool, timeout: float | None, age: int = 0, attempt: int = 0
    ) -> None:
        self._bundles = bundles
        self._session = session = bundles.session
        self._strict = bool(strict)
        self._timeout = session.timeout(timeout)
        self._attempt = attempt
        """Counted from 1 under `transact`, and otherwise zero."""
        self.age = age
        """The version at which its first attempt began. Older transactions go first."""
        self._point = ReadPoint()
        self._read_keys: dict[bytes, None] = {}
        self._read_spans: dict[ScanCursor, Span] = {}
        self._writes = WriteBuffer()
        self._reading = asyncio.Lock()  # a read can move the version, so reads take turns
        self.is_open = True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None and self.is_open:
            await self.commit()
        self.is_open = False

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        return (await self.get_many([key], timeout=timeout))[0]

    async def get_many(
        self, keys: Iterable[Data], *, timeout: float | None = None
    ) -> list[bytes | None]:
        encoded, seconds = arguments.keys(keys), self._begin_call(timeout)
        async with self._reading:
            needed = [key for key in encoded if not self._writes.decides(key)]
            stored = await self._read(needed, seconds)
        return [self._writes.value(key, stored.get(key)) for key in encoded]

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
        cursor = ScanCursor(arguments.span(prefix, start, end), limit, reverse)
        writes = self._writes.copy()
        self._begin_call(timeout)
        return Entries(lambda: self._next_page(cursor, writes, timeout))

    def put(self, key: Data, value: Data) -> None:
        self._buffer(Bundle.PUT, key, arguments.value(value))

    def delete(self, key: Data) -> None:
        self._buffer(Bundle.DELETE, key, b"")

    def add(self, key: Data, amount: int, *, minimum: int | None = None) -> None:
        """Done at commit and without reading the key, so that it causes no conflict."""
        floor = None if minimum is None else int(arguments.integer(minimum, "minimum"))
        self._buffer(Bundle.ADD, key, arguments.integer(amount, "amount").encode(), floor)

    async def commit(self, *, timeout: float | None = None) -> int:
        """The version that it wrote at, or if it wrote nothing, the one that it read at."""
        seconds = self._begin_call(timeout)
        self.is_open = False
        async with self._reading:
            if self._point.version and not self._writes and not self._strict:
                return self._point.version
            if changes := self._as_bundle_member():
                deadline = self._session.deadline(seconds)
                if version := await self._bundles.commit(changes, seconds):
                    return version
                if version == 0 and self._attempt and self._read_keys:
                    # Most likely so, and running it again is cheaper than finding out.
                    raise Conflict("another transaction got in the way; run this one again")
                seconds = max(deadline - asyncio.get_running_loop().time(), 0.001)
            request = Request()
            write = request.commit
            write.ops.extend(self._writes.ops())
            write.age, write.strict = self.age, self._strict
            if self._point.version:
                write.reads.CopyFrom(
                    self._reads() if self._writes else Reads(version=self._point.version)
                )
            return (await self._session.commit(request, seconds)).version

    async def rollback(self, *, timeout: float | None = None) -> None:
        self.is_open = False

    def _begin_call(self, timeout: float | None) -> float:
        if not self.is_open:
            raise InvalidRequest("the transaction has ended; begin another")
        return self._timeout if timeout is None else timeout

    def _buffer(
        self, action: Bundle.Action, key: Data, value: bytes, minimum: int | None = None
    ) -> None:
        self._begin_call(None)
        self._writes.add(arguments.key(key), Step(action, value, minimum))

    def _as_bundle_member(self) -> list[Change] | None:
        if (
            self._attempt > _BUNDLED_ATTEMPTS
            or self._strict
            or self._read_spans
            or not self._writes
        ):
            return None
        if len(self._read_keys) + len(self._writes) > _SHAREABLE_KEYS:
            return None
        return self._writes.changes(self._read_keys, self._point.version)

    def _reads(self) -> Reads:
        spans = [span.message() for span in self._read_spans.values()]
        size = sum(map(len, self._read_keys))
        arguments.checked(validation.check_read_totals, len(self._read_keys) + len(spans), size)
        return Reads(version=self._point.version, keys=list(self._read_keys), spans=spans)

    async def _read(self, keys: list[bytes], timeout: float) -> dict[bytes, bytes]:
        found = {}
        if 0 < len(keys) <= _SHAREABLE_KEYS:
            shared = await self._bundles.read_at(self._point, keys, timeout)
            self._stand_at(shared.point)
            self._read_keys.update({key: None for key in keys if key not in shared.unread})
            found = {key: shared.values[key] for key in keys if key in shared.values}
            keys = [key for key in keys if key in shared.unread]
        if keys:
            found |= await reading.get_all(keys, lambda some: self._fetch(some, timeout))
        return found

    async def _fetch(self, keys: list[bytes], timeout: float) -> GetResponse:
        response = (await self._session.read(keys[0], self._point.request(keys), timeout)).get
        await self._move_up(self._point.after(response), timeout)
        unread = set(response.unread)
        self._read_keys.update({key: None for key in keys if key not in unread})
        return response

    async def _move_up(self, point: ReadPoint, timeout: float) -> None:
        if point.version != self._point.version and (self._read_keys or self._read_spans):
            await self._recheck(self._reads(), point.version, timeout)
        self._stand_at(point)

    def _stand_at(self, point: ReadPoint) -> None:
        self._point = point
        self.age = self.age or point.version

    async def _recheck(self, reads: Reads, at: int, timeout: float) -> None:
        key = reads.keys[0] if reads.keys else reads.spans[0].start
        await self._session.read(key, Request(recheck=RecheckRequest(reads=reads, at=at)), timeout)

    async def _next_page(
        self, cursor: ScanCursor, writes: WriteBuffer, timeout: float | None
    ) -> list[Entry] | None:
        if cursor.is_done or (asked := cursor.rest) is None:
            return None
        seconds = self._begin_call(timeout)
        async with self._reading:
            if self._point.uncertainty is not None and cursor not in self._read_spans:
                await self._rule_out_uncertainty(asked, seconds)
            cursor.at = self._point.version
            page = await cursor.fetch(self._session, seconds)
            so_far = self._read_spans.get(cursor, asked)
            if cursor.reverse:
                covered = Span(page.rest.end, asked.end) if page.HasField("rest") else asked
                self._read_spans[cursor] = Span(covered.start, so_far.end)
            else:
                covered = Span(asked.start, page.rest.start) if page.HasField("rest") else asked
                self._read_spans[cursor] = Span(so_far.start, covered.end)
        entries = writes.lay_over(reading.entries_of(page), covered, cursor.reverse)
        return cursor.advance(page, entries)

    async def _rule_out_uncertainty(self, span: Span, timeout: float) -> None:
        """Before a scan yields anything, because it could not take that back later."""
        certain = max(self._point.version, await reading.begin(self._session, timeout))
        try:
            await self._move_up(ReadPoint(certain, None), timeout)
        except Conflict:
            # Staying is just as good if the span has not changed in between.
            await self._recheck(
                Reads(version=self._point.version, spans=[span.message()]), certain, timeout
            )


class Attempts:
    """The transactions of one `transact`. Each inherits the age of the one before."""

    def __init__(
        self, bundles: Bundles, strict: bool, timeout: float | None, clock: Callable[[], float]
    ) -> None:
        self._bundles = bundles
        self._strict = strict
        self._timeout = bundles.session.timeout(timeout)
        self._clock = clock
        self._deadline = clock() + self._timeout
        self._last: Transaction | None = None
        self._conflicts = 0

    def begin(self) -> Transaction:
        age = self._last.age if self._last else 0
        self._last = Transaction(
            self._bundles, self._strict, self._timeout, age, self._conflicts + 1
        )
        return self._last

    def pause_after(self, conflict: Conflict) -> float:
        """Seconds to wait before the next attempt. Raises `conflict` if the time is up."""
        if self._clock() >= self._deadline:
            raise conflict
        self._conflicts += 1
        return self._bundles.session.backoff(self._conflicts)
