"""One attempt at a step or a compensation: calls the user's function, and stores how that ended."""

import asyncio
import hashlib
import json
import logging
from copy import deepcopy
from typing import Any

from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import (
    ConditionFailed,
    Conflict,
    HistoryExpired,
    InvalidRequest,
    PermissionDenied,
)
from kvstore.saga.definition import Context, FinalFailure, InjectedFailure
from kvstore.saga.record import DATA_BYTES, State, as_json
from kvstore.saga.worker.claimed_record import ClaimedRecord
from kvstore.saga.worker.interrupts import Interrupted, Interrupts
from kvstore.saga.worker.resources import Resources

log = logging.getLogger(__name__)


class _Failed(Exception):
    def __init__(self, cause: BaseException, *, is_final: bool = False) -> None:
        super().__init__(describe(cause))
        self.cause, self.is_final = cause, is_final


class Attempt:
    """The one that the record shows as in flight."""

    def __init__(
        self, resources: Resources, claimed: ClaimedRecord, interrupts: Interrupts
    ) -> None:
        self._resources, self._claimed, self._interrupts = resources, claimed, interrupts
        self._record, self._action = claimed.record, claimed.transitions().action

    async def run(self) -> None:
        claimed, circuit = self._claimed, self._resources.circuit_of(self._action)
        try:
            if self._action.transactional:
                await self._call_in_transaction()
            else:
                result = await self._call(None, self._action.timeout)
                await claimed.save(lambda t: t.succeed(result))
        except Interrupted:
            await claimed.load()
            await claimed.save(lambda t: t.interrupt(t.compensation.reason or "it was woken"))
        except _Failed as failed:
            error, is_final = str(failed), failed.is_final
            self._log(failed)
            circuit.record(has_answered=is_final)
            await claimed.save(lambda t: t.fail(error, is_final=is_final))
        else:
            circuit.record(has_answered=True)

    @property
    def _is_stored(self) -> bool:
        """Whether the attempt's outcome has been written."""
        return self._claimed.record.turn != self._record.turn

    async def _call_in_transaction(self) -> None:
        """The function's writes commit with its completion. A conflict uses up no attempt."""
        db, now = self._resources.db, asyncio.get_running_loop().time
        end, conflicts = now() + self._action.timeout, 0
        while not self._is_stored:
            tx = db.transaction()
            tx.attempt.is_committed_by_caller = True
            try:
                result = await self._call(tx, end - now())
                tx.attempt.is_committed_by_caller = False
                if not await self._claimed.write(lambda t: t.succeed(result), tx):  # noqa: B023
                    await self._claimed.load()
                    compensation = self._claimed.transitions().compensation
                    if not self._is_stored and compensation.is_possible and compensation.reason:
                        raise Interrupted
            except Conflict:
                conflicts += 1
                await asyncio.sleep(db.records.session.backoff(conflicts))
            except (ConditionFailed, InvalidRequest, HistoryExpired, PermissionDenied) as error:
                raise _Failed(error, is_final=isinstance(error, ConditionFailed)) from None
            if now() >= end and not self._is_stored:
                raise _Failed(TimeoutError("its transaction did not commit in time"))

    async def _call(self, tx: Transaction | None, seconds: float) -> Any:
        """Returns a step's result as it will be stored."""
        record = self._record
        try:
            async with self._interrupts.allowed(), self._resources.call_limit:
                result = await self._call_with_timeout(tx, seconds)
        except Interrupted:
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

    async def _call_with_timeout(self, tx: Transaction | None, seconds: float) -> Any:
        try:
            async with asyncio.timeout(seconds) as limit:
                return await self._resources.call(self._action.function, self._context(tx))
        except TimeoutError as error:
            if limit.expired():  # its cause shows where the step was
                raise TimeoutError(f"it took over {self._action.timeout:g} s") from error.__cause__
            raise

    def _context(self, tx: Transaction | None) -> Context:
        record = self._record
        # The start time gives new keys to a saga whose id is used again after its retention.
        origin = b"%b\0%d\0%d" % (self._claimed.claim.name, record.started_at, record.position)
        key = hashlib.sha256(origin).hexdigest()[:32]
        own_key = key if record.state is State.RUNNING else f"{key}-undo"
        input, results = deepcopy((record.input, record.results))
        return Context(record.id, input, results, own_key, key, record.failures + 1, tx)

    def _log(self, failed: _Failed) -> None:
        record, is_meant = self._record, isinstance(failed.cause, FinalFailure | InjectedFailure)
        log.log(
            logging.INFO if is_meant else logging.WARNING,
            "%s saga %r: attempt %d of %s failed: %s",
            record.type,
            record.id,
            record.failures + 1,
            record.call_name,
            failed,
            exc_info=None if is_meant else failed.cause,
        )


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:1000]
