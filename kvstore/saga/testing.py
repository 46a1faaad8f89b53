"""Runs a user's saga with a failure or a crash put in at a step, to see what it leaves behind.

It runs under a type of its own, so no real worker takes it, and with no backoff.
"""

import asyncio
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from kvstore.client.asynchronous import Client
from kvstore.errors import InvalidRequest
from kvstore.saga.definition import Action, Context, FinalFailure, InjectedFailure, Saga
from kvstore.saga.record import Record
from kvstore.saga.worker.resources import Resources
from kvstore.saga.worker.worker import Worker

__all__ = ["Fault", "InjectedFailure", "faults", "run"]

_RETENTION_NS = 60 * 10**9
_CONCURRENCY = 100


class Fault(NamedTuple):
    step: str
    kind: Literal["fail", "crash"]
    """A failure happens on every attempt. A crash of the worker happens once."""
    when: Literal["before", "after"] = "before"
    """With "after", the function has had its effect."""
    in_compensation: bool = False
    """To reach the compensation, the last step that allows compensating is made to fail."""


def faults(saga: Saga) -> Iterator[Fault]:
    """Each kind of fault, before and after each step and each compensation that can be reached."""
    pivot = _pivot(saga)
    for position, step in enumerate(saga.steps):
        is_undone = position < pivot or not (step.irreversible or step.action.transactional)
        has_compensation = step.undo is not None and position <= pivot and is_undone
        for in_compensation in (False, True) if has_compensation else (False,):
            for kind in "fail", "crash":
                yield Fault(step.name, kind, "before", in_compensation)
                yield Fault(step.name, kind, "after", in_compensation)


async def run(
    db: Client, saga: Saga, saga_id: str, input: Any = None, fault: Fault | None = None
) -> Record:
    """Runs it with a worker of its own until it is at rest."""
    faulty = _FaultySaga(db, saga, fault)
    await faulty.saga.start(db, saga_id, input)
    waiting = asyncio.ensure_future(faulty.saga.wait(db, saga_id))
    try:
        while not waiting.done():
            faulty.working = asyncio.ensure_future(Worker(db, [faulty.saga]).run())
            await asyncio.wait([waiting, faulty.working], return_when=asyncio.FIRST_COMPLETED)
            if faulty.working.done() and not faulty.working.cancelled():
                faulty.working.result()
        return waiting.result()
    finally:
        for task in waiting, faulty.working:
            task.cancel()
        await asyncio.gather(waiting, faulty.working, return_exceptions=True)
        faulty.resources.stop_threads()


def _pivot(saga: Saga) -> int:
    """The last step whose failure has the saga compensated."""
    return next((n for n, step in enumerate(saga.steps) if step.irreversible), len(saga.steps) - 1)


class _FaultySaga:
    working: asyncio.Future[None]

    def __init__(self, db: Client, original: Saga, fault: Fault | None) -> None:
        self.resources = Resources(db, _CONCURRENCY, None)
        self.saga = saga = copy(original)
        saga.name = f"{original.name[:300]} (test {db.records.session.random.randbytes(6).hex()})"
        saga.retention_ns = _RETENTION_NS
        saga.steps = [
            replace(
                step,
                action=_without_waits(step.action),
                undo=step.undo and _without_waits(step.undo),
            )
            for step in original.steps
        ]
        self._has_crashed = False
        if fault is not None:
            self._inject(fault)

    def _inject(self, fault: Fault) -> None:
        if fault not in faults(self.saga):
            raise InvalidRequest(f"{fault} cannot happen to this saga; see `faults`")
        step = next(step for step in self.saga.steps if step.name == fault.step)
        if fault.in_compensation and step.undo is not None:
            step.undo = self._with_fault(step.undo, fault)
            last = self.saga.steps[_pivot(self.saga)]
            last.action = self._with_fault(last.action, Fault(last.name, "fail"))
        else:
            step.action = self._with_fault(step.action, fault)

    def _with_fault(self, action: Action, fault: Fault) -> Action:
        async def function(context: Context) -> Any:
            if fault.when == "before":
                await self._trigger(fault, action, context)
            result = await self.resources.call(action.function, context)
            if fault.when == "after":
                await self._trigger(fault, action, context)
            return result

        return replace(action, function=function)

    async def _trigger(self, fault: Fault, action: Action, context: Context) -> None:
        if fault.kind == "fail":
            # The last attempt's failure is final past the pivot, or it would be tried for ever.
            # Otherwise it is final only before the effect, as "final" says that there was none.
            position = [step.name for step in self.saga.steps].index(fault.step)
            is_beyond = position > _pivot(self.saga)
            is_final = context.attempt >= action.attempts and (is_beyond or fault.when == "before")
            failure = FinalFailure if is_final else InjectedFailure
            raise failure(f"injected {fault.when} {fault.step}")
        if not self._has_crashed:
            self._has_crashed = True
            self.working.cancel()
            await asyncio.Event().wait()


def _without_waits(action: Action) -> Action:
    return replace(action, backoff=0, breaker=None)
