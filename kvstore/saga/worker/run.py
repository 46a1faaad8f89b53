"""Drives one saga for as long as its worker has the claim: store a transition, act, store the next.

Every write checks the claim and the record's version. So a worker that has been replaced can record
nothing, and one that does not know what became of a write can find out by reading.
"""

import asyncio
import hashlib
import json
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from copy import deepcopy
from typing import Any

from kvstore.client import records
from kvstore.client.transactions.buffer import Step
from kvstore.client.transactions.outbox import Tags
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import (
    PASSING,
    ConditionFailed,
    Conflict,
    HistoryExpired,
    InvalidRequest,
    PermissionDenied,
    Unavailable,
)
from kvstore.saga import claims, locks
from kvstore.saga.definition import Context, FinalFailure, InjectedFailure, Saga
from kvstore.saga.record import (
    DATA_BYTES,
    DEAD_TOPIC,
    RECORDS,
    Record,
    State,
    as_json,
    lock_key,
    part_of,
)
from kvstore.saga.transitions import Course
from kvstore.saga.worker.resources import Shop
from txn.clock import SECOND
from txn.v1.data_pb2 import Op

_PAUSE_SECONDS = 0.2
_CROWDED_SECONDS = 2

log = logging.getLogger(__name__)

Edit = Callable[[Course], object]


class _NotOurs(Exception):
    """The claim or the saga has gone to another."""


class Run:
    def __init__(self, shop: Shop, saga: Saga, claim: claims.Claim, owner: str) -> None:
        self._shop = shop
        self._saga = saga
        self._store = shop.db.records
        self._session = self._store.session
        self._claim, self._owner = claim, owner
        self._slot, self._name = claim.slot, claim.name
        self._key = RECORDS + claim.name
        self._version = 0
        self._record: Record
        self._has_written = self._has_let_go = self._is_signalled = self._is_held_up = False
        self._alarm: asyncio.Timeout | None = None

    async def drive(self) -> None:
        """When this returns, the claim is gone."""
        with suppress(_NotOurs):
            if not self._name.startswith(part_of(self._saga.name)):
                raise _NotOurs  # whoever wrote the ticket may have no right to that saga
            await self._load()
            if self._record.shape != self._saga.shape and not self._record.is_at_rest:
                await self._refuse()
                return
            while not self._record.is_at_rest:
                await self._take_turn()
            if self._record.state is State.STUCK:
                await self._shop.alert(self._record)  # under the claim, so that a crash repeats it
        if not self._has_let_go:
            await self._let_go()

    async def give_back(self, shape: str | None = None) -> None:
        """Turn the claim into a ticket, at the end of a queue."""
        queue = claims.queue_of(self._saga.name, shape)
        await self._let_go(claims.ticket(queue, self._name, Tags(self._session.random)))

    async def report(self, error: Exception) -> None:
        """Say in the log and in its timeline why `drive` has failed."""
        reason, id = _describe(error), self._name.partition(b"\0")[2].decode(errors="replace")
        log.error(
            "%s saga %r cannot go on here, and will be offered to all workers again: %s",
            self._saga.name,
            id,
            reason,
            exc_info=None if isinstance(error, PermissionDenied) else error,
        )
        with suppress(Exception):  # the same cause may forbid this too
            await self._load()
            await self._note("blocked", reason)

    def signal(self) -> None:
        """It has been cancelled."""
        self._is_signalled = True
        if self._alarm is not None and not self._alarm.expired():
            self._alarm.reschedule(0)

    async def _take_turn(self) -> None:
        record, random = self._record, self._session.random
        if record.is_in_flight and self._has_written:
            await self._attempt()
        elif record.is_in_flight:
            await self._save(lambda course: course.interrupt("its worker stopped", random))
        elif record.locks and not record.has_locks:
            await self._take_locks()
        elif not self._has_written:
            await self._save(lambda course: None)
        else:
            await self._await_turn()

    async def _attempt(self) -> None:
        course, random = self._course(), self._session.random
        circuit = self._shop.circuit_of(course.action)
        try:
            await (self._attempt_in_transaction if course.action.transactional else self._call)(
                course
            )
        except _Interrupted:
            await self._load()
            await self._save(lambda c: c.interrupt(c.reason_to_turn_back or "it was woken", random))
        except _Failed as failed:
            error, is_final = str(failed), failed.is_final
            self._log_failure(course, failed)
            circuit.record(has_answered=is_final)
            await self._save(lambda c: c.fail(error, is_final=is_final, random=random))
        else:
            circuit.record(has_answered=True)

    def _log_failure(self, course: Course, failed: "_Failed") -> None:
        record, is_meant = course.record, isinstance(failed.cause, FinalFailure | InjectedFailure)
        log.log(
            logging.INFO if is_meant else logging.WARNING,
            "%s saga %r: attempt %d of %s%s failed: %s",
            record.type,
            record.id,
            record.failures + 1,
            "" if record.state is State.RUNNING else "the compensation of ",
            course.step.name,
            failed,
            exc_info=None if is_meant else failed.cause,
        )

    async def _call(self, course: Course) -> None:
        result = await self._invoke(course, None, course.action.timeout)
        await self._save(lambda c: c.succeed(result))

    async def _attempt_in_transaction(self, course: Course) -> None:
        loop, turn = asyncio.get_running_loop(), self._record.turn
        end, conflicts = loop.time() + course.action.timeout, 0
        while self._record.turn == turn:
            tx = self._shop.db.transaction()
            tx.attempt.is_committed_by_caller = True
            try:
                result = await self._invoke(course, tx, end - loop.time())
                tx.attempt.is_committed_by_caller = False
                if not await self._write(lambda c: c.succeed(result), tx):  # noqa: B023
                    await self._load()
                    fresh = self._course()
                    if (
                        fresh.record.turn == turn
                        and fresh.can_turn_back
                        and fresh.reason_to_turn_back
                    ):
                        raise _Interrupted
            except Conflict:
                conflicts += 1
                await asyncio.sleep(self._session.backoff(conflicts))
            except (ConditionFailed, InvalidRequest, HistoryExpired, PermissionDenied) as error:
                raise _Failed(error, is_final=isinstance(error, ConditionFailed)) from None
            if loop.time() >= end and self._record.turn == turn:
                raise _Failed(TimeoutError("its transaction did not commit in time"))

    async def _invoke(self, course: Course, tx: Transaction | None, seconds: float) -> Any:
        record = course.record
        try:
            async with self._interruptible(course), self._shop.turn_to_call:
                try:
                    async with asyncio.timeout(seconds) as limit:
                        result = await self._shop.call(
                            course.action.function, self._context(course, tx)
                        )
                except TimeoutError as error:
                    if limit.expired():  # its cause shows where the step was
                        message = f"it took over {course.action.timeout:g} s"
                        raise TimeoutError(message) from error.__cause__
                    raise
        except _Interrupted:
            raise
        except asyncio.CancelledError as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise _Failed(error) from None
        except Exception as error:
            if tx is not None and isinstance(error, Conflict):
                raise
            raise _Failed(error, is_final=isinstance(error, FinalFailure)) from None
        if record.state is not State.RUNNING:
            return None
        try:
            room = DATA_BYTES - len(json.dumps([record.input, record.results]))
            return as_json(result, "a step's result", room)
        except InvalidRequest as error:
            raise _Failed(error) from None

    def _context(self, course: Course, tx: Transaction | None) -> Context:
        record = course.record
        # With its start in it, a saga whose id is used again after its retention gets new keys.
        origin = b"%b\0%d\0%d" % (self._name, record.started_at, record.position)
        key = hashlib.sha256(origin).hexdigest()[:32]
        own_key = key if record.state is State.RUNNING else f"{key}-undo"
        input, results = deepcopy((record.input, record.results))
        return Context(record.id, input, results, own_key, key, record.failures + 1, tx)

    @asynccontextmanager
    async def _interruptible(self, course: Course) -> AsyncIterator[None]:
        """Raises _Interrupted on a cancellation or at the deadline, if the saga can turn back."""
        if not course.can_turn_back:
            yield
            return
        record, seconds = course.record, None
        if self._is_signalled:
            seconds = 0.0
        elif record.deadline_ns:
            seconds = (record.started_at + record.deadline_ns - self._now()) / SECOND + 0.005
        try:
            async with asyncio.timeout(seconds) as alarm:
                self._alarm = alarm
                yield
        except TimeoutError:
            if not alarm.expired():
                raise
            self._is_signalled = False
            raise _Interrupted from None
        finally:
            self._alarm = None

    async def _await_turn(self) -> None:
        """Waits out the backoff and an open circuit, neither of which uses up an attempt."""
        course = self._course()
        circuit = self._shop.circuit_of(course.action)
        try:
            with self._shop.waiting():
                async with self._interruptible(course):
                    await asyncio.sleep((course.record.retry_at - self._now()) / SECOND)
                    if not circuit.is_closed:
                        await self._note("paused", "its breaker is open", course.step.name)
                    await circuit.await_turn()
        except _Interrupted:
            await self._load()
            await self._save(lambda course: None)
        else:
            await self._save(lambda course: None, has_turn=True)

    async def _take_locks(self) -> None:
        try:
            with self._shop.waiting():
                async with self._interruptible(self._course()):
                    if await self._await_locks():
                        return
                await asyncio.sleep(_CROWDED_SECONDS)
                await self.give_back()  # or the lock's holder might find no worker with room
                raise _NotOurs
        except _Interrupted:
            await self._load()
            await self._save(lambda course: None)

    async def _await_locks(self) -> bool:
        """All or none, so that sagas cannot deadlock. False if the worker has no room to wait."""

        def take(course: Course) -> None:
            if course.reason_to_turn_back is None:
                course.record.has_locks = True
                course.record.note(self._now(), "locked", detail=", ".join(course.record.locks))

        blocker = None
        while not self._record.has_locks and self._record.state is State.RUNNING:
            if blocker and self._shop.is_crowded:
                return False
            # One local waiter for a resource is enough to watch it.
            async with self._shop.line_for(blocker) if blocker else nullcontext():
                if blocker:
                    await locks.await_free(self._store, blocker, self._name)
                if await self._write(take, None):
                    break
            await self._load()
            blocker = await locks.first_taken(self._store, self._record.locks, self._name)
        return True

    async def _save(self, edit: Edit, *, has_turn: bool = False) -> None:
        turn = self._record.turn
        while self._record.turn == turn and not await self._write(edit, None, has_turn=has_turn):
            await self._load()

    async def _write(self, edit: Edit, tx: Transaction | None, *, has_turn: bool = False) -> bool:
        """False if the record must be read again to know where it stands."""
        course = Course(self._saga, record := self._record.copy(), self._now())
        edit(course)
        course.settle()
        if self._can_begin(course, has_turn):
            course.begin()
        record.owner, record.turn = self._owner, record.turn + 1

        tx = tx or self._shop.db.transaction()
        requirements = tx.attempt.requirements
        requirements[self._key] = Op.Check(version=self._version), "the saga has changed"
        requirements[self._slot] = Op.Check(version=self._claim.version), "the claim has gone"
        self._add_writes(tx, record)
        try:
            self._version = await tx.commit()
        except ConditionFailed as failure:
            if failure.record == self._slot:
                self._has_let_go = True
                raise _NotOurs from None
            if failure.record != self._key and failure.record not in map(lock_key, record.locks):
                raise
            return False
        except PASSING as error:
            if not self._is_held_up:
                log.warning("%s saga %r waits for the store: %s", record.type, record.id, error)
            self._is_held_up = True
            await asyncio.sleep(_PAUSE_SECONDS)
            return False
        self._record, self._has_written, self._has_let_go = record, True, record.has_ended
        self._is_held_up = False
        return True

    def _can_begin(self, course: Course, has_turn: bool) -> bool:
        record = course.record
        if record.is_at_rest or record.is_in_flight or (record.locks and not record.has_locks):
            return False
        is_same_call = (record.state, record.position) == (
            self._record.state,
            self._record.position,
        )
        if has_turn and is_same_call:
            return True
        return record.retry_at <= self._now() and self._shop.circuit_of(course.action).is_closed

    def _add_writes(self, tx: Transaction, record: Record) -> None:
        ops = [records.put(self._key, record.encode(), record.retention_ns * record.has_ended)]
        holds = record.has_locks and not record.has_ended
        for key in map(lock_key, record.locks) if holds != self._record.has_locks else ():
            if holds:
                tx.attempt.requirements[key] = Op.Check(version=0), "another saga holds it"
            ops.append(records.put(key, self._name) if holds else records.delete(key))
        if record.has_ended:
            ops.append(records.delete(self._slot))
        elif record.state is State.STUCK:
            notice = {"type": record.type, "id": record.id, "error": record.error}
            tx.publish(DEAD_TOPIC, json.dumps(notice), key=record.id)
        for op in ops:
            tx.attempt.writes.add(op.key, Step.of(op))

    async def _load(self) -> None:
        while True:
            try:
                entry = await self._store.entry(self._key)
                break
            except Unavailable:
                await asyncio.sleep(_PAUSE_SECONDS)
        if entry is None:
            raise _NotOurs
        record = Record.of(entry)
        if self._version and record.owner not in (self._owner, self._record.owner):
            raise _NotOurs
        self._record, self._version = record, entry.version
        self._has_written = record.owner == self._owner

    async def _refuse(self) -> None:
        record = self._record
        reason = (
            f"it was started with {record.shape}, and this worker has {self._saga.shape}; "
            "it waits for a worker with the old ones"
        )
        log.error("refusing %s saga %r: %s", record.type, record.id, reason)
        await self._note("refused", reason)
        await self.give_back(record.shape)

    async def _note(self, what: str, detail: str, step: str = "") -> None:
        """Adds to the timeline why the saga is not moving, unless that is its last line already."""
        noted, before = self._record.copy(), self._record.timeline[-1:]
        noted.note(self._now(), what, step, detail=detail)
        if noted.is_at_rest or (before and before[0][1:] == noted.timeline[-1][1:]):
            return
        with suppress(*PASSING, ConditionFailed):
            unchanged = records.at_version(self._key, self._version)
            outcome = await self._store.write(
                unchanged, self._claim.check(), records.put(self._key, noted.encode())
            )
            self._record, self._version = noted, outcome.version

    async def _let_go(self, *ops: Op) -> None:
        while True:
            try:
                await self._store.write(self._claim.check(), records.delete(self._slot), *ops)
            except ConditionFailed:
                pass
            except PASSING:
                await asyncio.sleep(_PAUSE_SECONDS)
                continue
            self._has_let_go = True
            return

    def _course(self) -> Course:
        return Course(self._saga, self._record, self._now())

    def _now(self) -> int:
        return self._session.pool.cluster_time()


class _Interrupted(Exception):
    pass


class _Failed(Exception):
    def __init__(self, cause: BaseException, *, is_final: bool = False) -> None:
        super().__init__(_describe(cause))
        self.cause, self.is_final = cause, is_final


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:1000]
