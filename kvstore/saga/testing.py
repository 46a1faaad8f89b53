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
from kvstore.saga.worker.resources import Shop
from kvstore.saga.worker.worker import Worker

__all__ = ["Fault", "InjectedFailure", "faults", "run"]

_RETENTION_NS = 60 * 10**9
_CONCURRENCY = 100


class Fault(NamedTuple):
    step: str
    kind: Literal["fail", "crash"]
    """A failure strikes every attempt. A crash of the worker strikes once."""
    when: Literal["before", "after"] = "before"
    """After, the function has had its effect."""
    in_compensation: bool = False
    """The saga is turned back for this, by a failure of the last step that allows it."""


def faults(saga: Saga) -> Iterator[Fault]:
    """Each kind of fault, before and after each step and each compensation that can be reached."""
    pivot = _turning_point(saga)
    for position, step in enumerate(saga.steps):
        is_undone = position < pivot or not (step.irreversible or step.action.transactional)
        has_compensation = step.undo is not None and position <= pivot and is_undone
        for in_compensation in (False, True) if has_compensation else (False,):
            yield Fault(step.name, "fail", "before", in_compensation)
            yield Fault(step.name, "fail", "after", in_compensation)
            yield Fault(step.name, "crash", "before", in_compensation)
            yield Fault(step.name, "crash", "after", in_compensation)


async def run(
    db: Client, saga: Saga, saga_id: str, input: Any = None, fault: Fault | None = None
) -> Record:
    """Runs it with a worker of its own until it is at rest."""
    trial = _Trial(db, saga, fault)
    await trial.saga.start(db, saga_id, input)
    waiting = asyncio.ensure_future(trial.saga.wait(db, saga_id))
    try:
        while not waiting.done():
            trial.working = asyncio.ensure_future(Worker(db, [trial.saga]).run())
            await asyncio.wait([waiting, trial.working], return_when=asyncio.FIRST_COMPLETED)
            if trial.working.done() and not trial.working.cancelled():
                trial.working.result()
        return waiting.result()
    finally:
        for task in waiting, trial.working:
            task.cancel()
        await asyncio.gather(waiting, trial.working, return_exceptions=True)
        trial.shop.stop_threads()


def _turning_point(saga: Saga) -> int:
    """The last step whose failure has the saga compensated."""
    return next((n for n, step in enumerate(saga.steps) if step.irreversible), len(saga.steps) - 1)


class _Trial:
    working: asyncio.Future[None]

    def __init__(self, db: Client, original: Saga, fault: Fault | None) -> None:
        self.shop = Shop(db, _CONCURRENCY, None)
        self.saga = saga = copy(original)
        saga.name = f"{original.name[:300]} (test {db.records.session.random.randbytes(6).hex()})"
        saga.retention_ns = _RETENTION_NS
        saga.steps = [
            replace(step, action=_hurried(step.action), undo=step.undo and _hurried(step.undo))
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
            step.undo = self._struck(step.undo, fault)
            last = self.saga.steps[_turning_point(self.saga)]
            last.action = self._struck(last.action, Fault(last.name, "fail"))
        else:
            step.action = self._struck(step.action, fault)

    def _struck(self, action: Action, fault: Fault) -> Action:
        async def function(context: Context) -> Any:
            if fault.when == "before":
                await self._strike(fault, action, context)
            result = await self.shop.call(action.function, context)
            if fault.when == "after":
                await self._strike(fault, action, context)
            return result

        return replace(action, function=function)

    async def _strike(self, fault: Fault, action: Action, context: Context) -> None:
        if fault.kind == "fail":
            # A step beyond an irreversible one would be tried for ever. Only one that fails after
            # its effect leaves the doubt that an irreversible step cannot live with.
            position = [step.name for step in self.saga.steps].index(fault.step)
            is_beyond = position > _turning_point(self.saga)
            is_final = context.attempt >= action.attempts and (is_beyond or fault.when == "before")
            raise (FinalFailure if is_final else InjectedFailure)(
                f"injected {fault.when} {fault.step}"
            )
        if not self._has_crashed:
            self._has_crashed = True
            self.working.cancel()
            await asyncio.Event().wait()


def _hurried(action: Action) -> Action:
    return replace(action, backoff=0, breaker=None)
