"""One attempt at an optimistic, serializable transaction, over any key spaces.

All its reads are at one version, and it notes what they covered. Its writes wait here. `commit`
sends both, and the cluster applies the writes if nothing that was read has changed. Until then the
cluster knows nothing of the transaction, so one that is abandoned holds nothing.

A read may come back at a higher version, because it met a write that could have been acknowledged
before the transaction began. The transaction moves to that version if its earlier reads hold there.
"""

import asyncio
from contextlib import suppress
from functools import cached_property

from kvstore.client import arguments, reads
from kvstore.client.reads import Entries, ScanCursor
from kvstore.client.records import Records
from kvstore.client.transactions.buffer import WriteBuffer
from kvstore.client.transactions.contention import Contender, Contention
from kvstore.client.transactions.outbox import Tags
from kvstore.client.transport.bundles import Bundles, ReadPoint, Row
from kvstore.client.values import Entry
from kvstore.errors import ConditionFailed, Conflict, InvalidRequest, Unavailable
from kvstore.protocol import validation
from kvstore.protocol.keyspace import USER, inner_span
from kvstore.v1.kv_pb2 import GetResponse, RecheckRequest, Request, TurnRequest
from txn.spans import Span
from txn.v1.data_pb2 import Op, Reads, Write

_SHAREABLE_KEYS = 16
_MANY_SHARERS = 16
_REREAD_SECONDS = 0.2
_BUNDLED_ATTEMPTS = 3
"""After that many, a transaction's keys are probably hot, and it does better to queue for them."""


class Attempt:
    def __init__(
        self,
        bundles: Bundles,
        contender: Contender,
        strict: bool,
        timeout: float | None,
        number: int = 0,
        age: int = 0,
    ) -> None:
        self._bundles = bundles
        self._contender = contender
        self.session = bundles.session
        self._strict = bool(strict)
        self._timeout = self.session.timeout(timeout)
        self._number = number
        """Counted from 1 under `transact`, and otherwise zero."""
        self.age = age
        """The version at which its first attempt began. Older transactions go first."""
        self._point = ReadPoint()
        self._read_keys: dict[bytes, None] = {}
        self._read_spans: dict[ScanCursor, Span] = {}
        self._reading = asyncio.Lock()  # a read can move the version, so they run one at a time
        self.writes = WriteBuffer()
        self.requirements: dict[bytes, tuple[Op.Check, str]] = {}
        """What must hold of some records at the commit, and what it means if it does not."""
        self.receipt: Op | None = None
        self.is_committed_by_caller = False
        """The library has a write to add, so the function that it has called must not commit."""
        self.is_open = True

    @cached_property
    def tags(self) -> Tags:
        return Tags(self.session.random)

    def begin_call(self, timeout: float | None = None) -> float:
        if not self.is_open:
            raise InvalidRequest("the transaction has ended; begin another")
        return self._timeout if timeout is None else timeout

    async def get_many(
        self, space: bytes, keys: list[bytes], timeout: float | None, for_update: bool = False
    ) -> list[bytes | None]:
        deadline = self.session.deadline(seconds := self.begin_call(timeout))
        async with self._reading:
            needed = [key for key in keys if not self.writes.decides(space + key)]
            if for_update or self._contender.may_need_turn(needed):
                await self._take_turn(needed if space == USER else [], for_update, deadline)
            stored = await self._read(space, needed, seconds, deadline)
        return [self.writes.value(space + key, stored.get(key)) for key in keys]

    def scan(self, cursor: ScanCursor, timeout: float | None) -> Entries:
        writes = self.writes.copy()
        self.begin_call(timeout)
        return Entries(lambda: self._next_page(cursor, writes, timeout))

    async def prepare(self, anchor: Op, timeout: float | None) -> int:
        seconds = self._end(timeout)
        try:
            async with self._reading:
                return await self._send(self._request(anchor, Write.PREPARE), seconds)
        finally:
            self.close()

    async def commit(self, timeout: float | None = None) -> int:
        seconds = self._end(timeout)
        try:
            return await self._commit(seconds)
        finally:
            self.close()

    def close(self) -> None:
        self.is_open = False
        self._contender.end()

    def note_conflict(self) -> None:
        read = [key for key in self._read_keys if key[:1] == USER]
        self._contender.note_conflict([key[1:] for key in read if key in self.writes])

    async def _take_turn(self, keys: list[bytes], for_update: bool, deadline: float) -> None:
        has_read = bool(self._point.version)
        has_taken = await self._contender.take(
            keys, for_update, has_read, self.session.seconds_until(deadline)
        )
        if has_taken and has_read and for_update:
            with suppress(Conflict):  # then it stays at its version, and the commit will fail
                now = await reads.begin(self.session, self.session.seconds_until(deadline))
                await self._advance(ReadPoint(max(self._point.version, now), None), deadline)

    async def _commit(self, seconds: float) -> int:
        async with self._reading:
            if self._point.version and not (self._has_ops or self._strict):
                return self._point.version
            if rows := self._as_bundle_member():
                deadline = self.session.deadline(seconds)
                if version := await self._bundles.commit(rows, seconds):
                    return version
                if version == 0 and self._number and self._read_keys:
                    # It was skipped, most likely for a conflict. A rerun is cheaper than asking.
                    raise Conflict("another transaction got in the way; run this one again")
                seconds = self.session.seconds_until(deadline)
            try:
                return await self._send(self._request(self.receipt, Write.ONE_PHASE), seconds)
            except (ConditionFailed, InvalidRequest):
                # It may have failed only because a racing call has been applied.
                if self.receipt and await Records(self.session, seconds).entry(self.receipt.key):
                    raise Conflict("a call with the same idempotency key was quicker") from None
                raise

    def _end(self, timeout: float | None) -> float:
        seconds = self.begin_call(timeout)
        if self.is_committed_by_caller:
            raise InvalidRequest(
                "this transaction is committed for you, with more in it; just return"
            )
        self.is_open = False
        return seconds

    async def _send(self, request: Request, seconds: float) -> int:
        try:
            with self._contender.committing(request):
                return (await self.session.commit(request, seconds)).version
        except ConditionFailed as failure:
            if failure.record in self.requirements:
                failure.args = (self.requirements[failure.record][1],)
            raise

    @property
    def _has_ops(self) -> bool:
        return bool(self.writes or self.requirements or self.receipt)

    def _request(self, first: Op | None, phase: Write.Phase) -> Request:
        request = Request()
        write = request.commit
        write.ops.extend([first] if first else [])
        write.ops.extend(
            [Op(key=key, check=check) for key, (check, _) in self.requirements.items()]
        )
        write.ops.extend(self.writes.ops())
        write.age, write.strict, write.prefixed, write.phase = self.age, self._strict, True, phase
        if self._point.version:
            write.reads.CopyFrom(self._reads() if write.ops else Reads(version=self._point.version))
        return request

    def _as_bundle_member(self) -> list[Row] | None:
        if self.session.is_blocking or self._contender.ends_with_commit:
            return None
        is_plain = not (self._strict or self._read_spans or self.receipt)
        is_small = len(self._read_keys) + len(self.writes) <= _SHAREABLE_KEYS
        if not (self.writes and is_plain and is_small and self._number <= _BUNDLED_ATTEMPTS):
            return None
        read_at = dict.fromkeys(self._read_keys, self._point.version)
        for key, (check, _) in self.requirements.items():
            if not check.version or key in read_at:
                return None
            read_at[key] = check.version  # still at that version means unchanged since then
        return self.writes.rows(read_at)

    def _reads(self) -> Reads:
        spans = [span.message() for span in self._read_spans.values()]
        size = sum(map(len, self._read_keys)) - len(self._read_keys)
        arguments.checked(validation.check_read_totals, len(self._read_keys) + len(spans), size)
        return Reads(version=self._point.version, keys=list(self._read_keys), spans=spans)

    async def _read(
        self, space: bytes, keys: list[bytes], timeout: float, deadline: float
    ) -> dict[bytes, bytes]:
        """Only reads with equal timeouts share a request, so it shrinks only after queueing."""
        found = {}
        turn = self._contender.turn_for_read()
        if turn and keys:
            with suppress(Unavailable):  # then it goes on without a turn
                halfway = deadline - self.session.seconds_until(deadline) / 2
                response = await self._fetch(space, keys, halfway, turn)
                found = {entry.key: entry.value for entry in response.entries}
                keys = response.unread[:]
        elif 0 < len(keys) <= _SHAREABLE_KEYS and not self.session.is_blocking:
            if has_queued := self._contender.has_queued:
                timeout = self.session.seconds_until(deadline)
            shared = await self._bundles.read_at(self._point, space, keys, timeout, has_queued)
            if (
                shared.sharers >= _MANY_SHARERS
                and not (self._point.version or shared.unread.isdisjoint(keys))
                and timeout - self.session.seconds_until(deadline) < _REREAD_SECONDS
            ):
                # The locks of a busy client's last commits are gone by its next shared read.
                shared = await self._bundles.read_at(self._point, space, keys, timeout, False)
            self._set_point(shared.point)
            self._read_keys.update({space + key: None for key in keys if key not in shared.unread})
            found = {key: shared.values[key] for key in keys if key in shared.values}
            keys = [key for key in keys if key in shared.unread]
        if keys:
            found |= await reads.get_all(keys, lambda some: self._fetch(space, some, deadline))
        return found

    async def _fetch(
        self, space: bytes, keys: list[bytes], deadline: float, turn: TurnRequest | None = None
    ) -> GetResponse:
        request = self._point.request(space, keys)
        if turn is not None:
            request.with_turn.CopyFrom(turn)
        response = (
            await self.session.read(keys[0], request, self.session.seconds_until(deadline))
        ).get
        await self._advance(self._point.after(response), deadline)
        unread = set(response.unread)
        self._read_keys.update({space + key: None for key in keys if key not in unread})
        return response

    async def _advance(self, point: ReadPoint, deadline: float) -> None:
        if point.version != self._point.version and (self._read_keys or self._read_spans):
            await self._recheck(self._reads(), point.version, deadline)
        self._set_point(point)

    def _set_point(self, point: ReadPoint) -> None:
        self._point = point
        self.age = self.age or point.version

    async def _recheck(self, reads: Reads, at: int, deadline: float) -> None:
        key = reads.keys[0] if reads.keys else reads.spans[0].start
        request = Request(space=key[:1], recheck=RecheckRequest(reads=reads, at=at, prefixed=True))
        await self.session.read(key[1:], request, self.session.seconds_until(deadline))

    async def _next_page(
        self, cursor: ScanCursor, writes: WriteBuffer, timeout: float | None
    ) -> list[Entry] | None:
        if cursor.is_done or cursor.rest is None:
            return None
        asked = inner_span(*cursor.rest, cursor.space)
        deadline = self.session.deadline(self.begin_call(timeout))
        async with self._reading:
            if self._point.uncertainty is not None and cursor not in self._read_spans:
                await self._rule_out_uncertainty(asked, deadline)
            cursor.at = self._point.version
            page = await cursor.fetch(self.session, self.session.seconds_until(deadline))
            covered, so_far = asked, self._read_spans.get(cursor, asked)
            if page.HasField("rest"):
                rest = inner_span(page.rest.start, page.rest.end, cursor.space)
                covered = (
                    Span(rest.end, asked.end) if cursor.reverse else Span(asked.start, rest.start)
                )
            if cursor.reverse:
                self._read_spans[cursor] = Span(covered.start, so_far.end)
            else:
                self._read_spans[cursor] = Span(so_far.start, covered.end)
        entries = writes.overlay(reads.entries_of(page), covered, cursor.reverse)
        return cursor.advance(page, entries)

    async def _rule_out_uncertainty(self, span: Span, deadline: float) -> None:
        """Runs before a scan yields anything, because entries cannot be taken back later."""
        now = await reads.begin(self.session, self.session.seconds_until(deadline))
        certain = max(self._point.version, now)
        try:
            await self._advance(ReadPoint(certain, None), deadline)
        except Conflict:
            # Staying is just as good if the span has not changed in between.
            await self._recheck(
                Reads(version=self._point.version, spans=[span.message()]), certain, deadline
            )


class Attempts:
    """The attempts of one `transact`. Each inherits the age of the one before."""

    def __init__(
        self, bundles: Bundles, contention: Contention, strict: bool, timeout: float | None
    ) -> None:
        self._bundles = bundles
        self._contender = Contender(contention, is_retried=True)
        self._strict = strict
        self._timeout = bundles.session.timeout(timeout)
        self._clock = clock = bundles.session.now
        self._deadline = clock() + self._timeout
        self._last: Attempt | None = None
        self._conflicts = 0

    def begin(self) -> Attempt:
        number, age = self._conflicts + 1, self._last.age if self._last else 0
        self._last = Attempt(
            self._bundles, self._contender, self._strict, self._timeout, number, age
        )
        return self._last

    def pause_after(self, conflict: Conflict) -> float:
        """Seconds to wait before the next attempt. Raises `conflict` if the time is up."""
        if self._clock() >= self._deadline:
            raise conflict
        self._conflicts += 1
        if self._last is not None:
            self._last.note_conflict()
        return self._bundles.session.backoff(self._conflicts)
