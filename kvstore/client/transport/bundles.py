"""Small calls travel in bundles: one request for all of a kind that are ready to leave.

The whole path through the cluster is then paid once per bundle. The calls stay independent. One
that needs more than the bundle offers (its key is locked or has moved, it conflicts) is skipped,
and its caller sends it again as a request of its own.
"""

import asyncio
import copy
from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from kvstore.client.transport.pacer import CallGroup
from kvstore.client.transport.retries import InDoubt
from kvstore.client.transport.session import Session
from kvstore.errors import Error, PermissionDenied, Unavailable
from kvstore.tasks import PerLoop
from kvstore.v1.kv_pb2 import GetResponse, Request, Uncertainty
from txn import limits
from txn.bundles import bundle_of
from txn.v1.data_pb2 import Bundle

_MAX_BYTES = 256 << 10
_PATIENCE_SECONDS = 0.2

Call = TypeVar("Call")
Answer = TypeVar("Answer")


class Skipped:
    """The caller must send this call as a request of its own, in what is left of its time."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout

    def __bool__(self) -> Literal[False]:
        return False


Versioned = tuple[int, bytes] | Skipped
"""A write's version, and the sum if it was an addition."""
Found = tuple[int, bytes, int] | Skipped
"""A version, a value and an expiry. Version zero is an absent key."""
Row = tuple[bytes, bytes, Bundle.Action, int]
"""A prefixed key, a value, an action, and the version at which the key was read or else zero."""


class ReadPoint(NamedTuple):
    """Where a transaction reads. Those that began together are at the same point."""

    version: int = 0
    uncertainty: bytes | None = b""
    """An encoded Uncertainty, or None once the version is known to be late enough."""

    def request(self, space: bytes, keys: Sequence[bytes]) -> Request:
        request = Request(space=space)
        request.get.keys.extend(keys)
        request.get.at = self.version
        if self.uncertainty is not None:
            request.get.uncertainty.CopyFrom(Uncertainty.FromString(self.uncertainty))
        return request

    def after(self, response: GetResponse) -> "ReadPoint":
        known = None if self.uncertainty is None else response.uncertainty.SerializeToString()
        return ReadPoint(response.version, known)


class SharedRead(NamedTuple):
    point: ReadPoint
    values: dict[bytes, bytes]
    unread: frozenset[bytes]
    sharers: int = 1


class _Bundle(Generic[Call, Answer]):
    __slots__ = ("callers", "calls", "group", "keys", "room")

    def __init__(self, group: CallGroup) -> None:
        self.group = group
        self.calls: list[Call] = []
        self.callers: list[asyncio.Future[Answer]] = []
        self.keys = 0
        self.room = _MAX_BYTES


class _Bundler(Generic[Call, Answer]):
    """Gathers calls until the pacer lets them go, and gives each its own answer."""

    def __init__(
        self,
        session: Session,
        send: Callable[[list[Call], float], Awaitable[list[Answer]]],
        phase: str = "",
    ) -> None:
        self._session = session
        self._pacer = session.on_loop().pacer
        self._send, self._phase = send, phase
        self._open: dict[tuple[Hashable, float | None], _Bundle[Call, Answer]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def add(
        self, kind: Hashable, call: Call, keys: int, size: int, timeout: float | None
    ) -> asyncio.Future[Answer]:
        bundle = self._open.get((kind, timeout))
        if (
            bundle is None
            or bundle.group.admitted.done()
            or bundle.room <= 0
            or bundle.keys + keys > limits.BUNDLE_KEYS
        ):
            deadline = self._session.deadline(timeout)
            bundle = self._open[kind, timeout] = _Bundle(self._pacer.new_group(self._phase))
            task = asyncio.create_task(self._deliver(bundle, (kind, timeout), deadline))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        bundle.keys += keys
        bundle.room -= size
        bundle.calls.append(call)
        bundle.callers.append(caller := bundle.group.admitted.get_loop().create_future())
        self._pacer.hold(bundle.group)
        return caller

    async def _deliver(self, bundle: _Bundle[Call, Answer], slot: Any, deadline: float) -> None:
        epoch = await bundle.group.admitted
        if self._open.get(slot) is bundle:
            del self._open[slot]
        try:
            answers = await self._send(bundle.calls, deadline)
        except Exception as error:
            for position, caller in enumerate(bundle.callers):
                if not caller.done():
                    caller.set_exception(_error_for(self._session, error, position))
        else:
            for caller, answer in zip(bundle.callers, answers, strict=True):
                if not caller.done():
                    caller.set_result(answer)
        self._pacer.note_answer(epoch, len(bundle.callers))


def _error_for(session: Session, error: Exception, position: int) -> Exception:
    if isinstance(error, InDoubt):
        return session.outcome_unknown(error, position)
    return copy.copy(error)


class _Alone(Generic[Call, Answer]):
    """Stands in for a `_Bundler` where the caller blocks, and so has no other calls to wait for."""

    def __init__(
        self,
        session: Session,
        send: Callable[[list[Call], float], Awaitable[list[Answer]]],
        phase: str = "",
    ) -> None:
        self._session = session
        self._send = send

    async def add(
        self, kind: Hashable, call: Call, keys: int, size: int, timeout: float | None
    ) -> Answer:
        try:
            return (await self._send([call], self._session.deadline(timeout)))[0]
        except InDoubt as doubt:
            raise self._session.outcome_unknown(doubt, 0) from None


class _Bundlers(NamedTuple):
    range_number: Callable[[bytes], int]
    reads: "_Bundler[bytes, Found] | _Alone[bytes, Found]"
    writes: "_Bundler[Any, Versioned] | _Alone[Any, Versioned]"
    commits: "_Bundler[list[Row], int | None] | _Alone[list[Row], int | None]"
    shared_reads: "_Bundler[Any, SharedRead] | _Alone[Any, SharedRead]"


class Bundles:
    def __init__(self, session: Session) -> None:
        self.session = session
        make = self._make_bundlers
        self._bundlers = cache(make) if session.is_blocking else PerLoop(make).get

    def _make_bundlers(self) -> _Bundlers:
        session = self.session
        bundler: Any = _Alone if session.is_blocking else _Bundler
        return _Bundlers(
            (lambda key: 0) if session.is_blocking else session.on_loop().pool.range_number,
            bundler(session, self._send_reads),
            bundler(session, self._send_writes),
            bundler(session, self._send_commits, "commit"),
            bundler(session, self._send_shared_reads, "read"),
        )

    def read(self, key: bytes, timeout: float | None) -> Awaitable[Found]:
        own = self._bundlers()
        return own.reads.add(own.range_number(key), key, 1, 0, timeout)

    def write(
        self, action: Bundle.Action, key: bytes, value: bytes, timeout: float | None
    ) -> Awaitable[Versioned]:
        own = self._bundlers()
        return own.writes.add(own.range_number(key), (action, key, value), 1, len(value), timeout)

    def read_at(
        self,
        point: ReadPoint,
        space: bytes,
        keys: list[bytes],
        timeout: float,
        has_queued: bool,
    ) -> Awaitable[SharedRead]:
        """A transaction's read. It moves the transaction's version only if that had none yet.

        A transaction whose turn has just come waits a moment for the locks of the one before.
        """
        if is_patient := has_queued and not point.version:
            timeout = min(timeout, _PATIENCE_SECONDS)
        kind = point, space, is_patient
        return self._bundlers().shared_reads.add(kind, (kind, keys), len(keys), 0, timeout)

    def commit(self, rows: list[Row], timeout: float | None) -> Awaitable[int | None]:
        """The transaction's version. Zero if it was skipped, and None if it was not even tried."""
        size = sum([len(row[1]) for row in rows])
        return self._bundlers().commits.add(None, rows, len(rows), size, timeout)

    async def _send_commits(self, members: list[list[Row]], deadline: float) -> list[int | None]:
        if len(members) > 1:
            rows = [(member, *row) for member, some in enumerate(members) for row in some]
            request = Request()
            request.commit.bundle.CopyFrom(bundle_of(rows, len(members)))
            request.commit.prefixed = True
            with suppress(Error):  # every Error means "not applied"
                outcome = await self.session.send_write(request, deadline, fail_fast=True)
                return list(outcome.versions)
        return [None] * len(members)

    async def _send_reads(self, keys: list[bytes], deadline: float) -> list[Found]:
        request = Request()
        request.get_each.keys.extend(keys)
        try:
            found = (await self.session.send_read(keys[0], request, deadline)).get_each
        except PermissionDenied:  # perhaps for one key only, so each call tries alone
            return [Skipped(self.session.seconds_until(deadline))] * len(keys)
        expiries = [0] * len(keys)
        for position, expires_at in found.expiries.items():
            expiries[position] = expires_at
        answers: list[Found] = list(zip(found.versions[:], found.values[:], expiries, strict=True))
        for position in found.skipped:
            answers[position] = Skipped(self.session.seconds_until(deadline))
        return answers

    async def _send_writes(
        self, writes: list[tuple[Bundle.Action, bytes, bytes]], deadline: float
    ) -> list[Versioned]:
        actions, keys, values = zip(*writes, strict=True)
        request = Request()
        request.commit.bundle.CopyFrom(Bundle(keys=keys, values=values, actions=actions))
        try:
            outcome = await self.session.send_write(request, deadline)
        except PermissionDenied:
            return [Skipped(self.session.seconds_until(deadline))] * len(keys)
        answers: list[Versioned] = [
            (v, b"") if v else Skipped(self.session.seconds_until(deadline))
            for v in outcome.versions[:]
        ]
        for result in outcome.results:
            answers[result.op] = outcome.versions[result.op], result.value
        return answers

    async def _send_shared_reads(
        self, reads: list[tuple[tuple[ReadPoint, bytes, bool], list[bytes]]], deadline: float
    ) -> list[SharedRead]:
        point, space, is_patient = reads[0][0]
        keys = list(dict.fromkeys(key for _, some in reads for key in some))
        request = point.request(space, keys)
        request.get.hurried = not is_patient
        try:
            response = (await self.session.send_read(keys[0], request, deadline)).get
        except (PermissionDenied, Unavailable) as error:
            if isinstance(error, Unavailable) and not is_patient:
                raise
            return [SharedRead(point, {}, frozenset(keys))] * len(reads)
        values = {entry.key: entry.value for entry in response.entries}
        shared = SharedRead(point.after(response), values, frozenset(response.unread), len(reads))
        return [shared] * len(reads)
