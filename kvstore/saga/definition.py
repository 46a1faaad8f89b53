"""What users write: a saga, its steps and their compensations."""

import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, overload

from kvstore.client import arguments
from kvstore.client.asynchronous import Client
from kvstore.client.transactions.transaction import Transaction
from kvstore.errors import InvalidRequest
from kvstore.saga import operations, waiters
from kvstore.saga.breaker import Breaker
from kvstore.saga.record import IRREVERSIBLE, Record, as_json, lock_key, shape_of, text

Function = Callable[["Context"], Any]

_BREAKER = Breaker()
_MOST_LOCKS = 100


class FinalFailure(Exception):
    """Raise it in a step that another attempt would not help."""


class InjectedFailure(Exception):
    """`testing` raises it in a step."""


@dataclass(frozen=True)
class Context:
    saga_id: str
    input: Any
    results: dict[str, Any]
    """By step name. A compensation finds its own step here only if that completed."""
    idempotency_key: str
    """The same on every attempt. A compensation has its own."""
    step_key: str
    """The idempotency key of the step, for its compensation to name what it undoes."""
    attempt: int
    _tx: Transaction | None

    @property
    def tx(self) -> Transaction:
        """It commits together with the step's completion."""
        if self._tx is None:
            raise InvalidRequest("ctx.tx needs a step with transactional=True")
        return self._tx


@dataclass(frozen=True, eq=False)
class Action:
    function: Function
    attempts: int
    timeout: float
    backoff: float
    breaker: Breaker | None
    transactional: bool

    def __post_init__(self) -> None:
        arguments.seconds(self.timeout)
        if not isinstance(self.backoff, int | float) or not 0 <= self.backoff < math.inf:
            raise InvalidRequest(f"backoff must be zero or more seconds, not {self.backoff!r}")
        if not isinstance(self.breaker, Breaker | None):
            raise InvalidRequest(f"breaker must be a Breaker or None, not {self.breaker!r}")
        if type(self.attempts) is not int or self.attempts < 1:
            raise InvalidRequest(f"attempts must be at least 1, not {self.attempts!r}")
        if self.transactional and not inspect.iscoroutinefunction(self.function):
            raise InvalidRequest("a transactional step or compensation must be an `async def`")


@dataclass(eq=False)
class Step:
    name: str
    action: Action
    irreversible: bool
    undo: Action | None = None

    def __call__(self, context: Context) -> Any:
        return self.action.function(context)

    @overload
    def compensation(self, function: Function, /) -> Function: ...

    @overload
    def compensation(
        self,
        /,
        *,
        attempts: int = ...,
        timeout: float | None = ...,
        backoff: float | None = ...,
        transactional: bool | None = ...,
    ) -> Callable[[Function], Function]: ...

    def compensation(
        self,
        function: Function | None = None,
        /,
        *,
        attempts: int = 5,
        timeout: float | None = None,
        backoff: float | None = None,
        transactional: bool | None = None,
    ) -> Any:
        """A decorator. An option that is left out takes the step's value."""

        def define(function: Function) -> Function:
            if self.undo is not None:
                raise InvalidRequest(f"step {self.name!r} has a compensation already")
            self.undo = Action(
                function,
                attempts,
                self.action.timeout if timeout is None else timeout,
                self.action.backoff if backoff is None else backoff,
                self.action.breaker,
                self.action.transactional if transactional is None else transactional,
            )
            return function

        return define if function is None else define(function)


class Saga:
    def __init__(
        self, name: str, *, deadline: float | None = None, retention: float = 7 * 86400
    ) -> None:
        """`deadline` counts from its start, and `retention` from its end."""
        self.name = text(name, "saga's name")
        self.steps: list[Step] = []
        self.deadline_ns = arguments.duration_ns(deadline, "deadline")
        self.retention_ns = arguments.duration_ns(retention, "retention")

    @property
    def outline(self) -> list[str]:
        return [step.name + IRREVERSIBLE * step.irreversible for step in self.steps]

    @property
    def undoable(self) -> list[str]:
        return [step.name for step in self.steps if step.undo]

    @property
    def shape(self) -> str:
        return shape_of(self.outline, self.undoable)

    @overload
    def step(self, function: Function, /) -> Step: ...

    @overload
    def step(
        self,
        /,
        *,
        name: str | None = ...,
        attempts: int = ...,
        timeout: float = ...,
        backoff: float = ...,
        breaker: Breaker | None = ...,
        transactional: bool = ...,
        irreversible: bool = ...,
    ) -> Callable[[Function], Step]: ...

    def step(
        self,
        function: Function | None = None,
        /,
        *,
        name: str | None = None,
        attempts: int = 3,
        timeout: float = 30,
        backoff: float = 0.1,
        breaker: Breaker | None = _BREAKER,
        transactional: bool = False,
        irreversible: bool = False,
    ) -> Any:
        """A decorator. Steps run in the order in which they are defined."""

        def define(function: Function) -> Step:
            own_name = text(name or getattr(function, "__name__", None), "step's name")
            if any(step.name == own_name for step in self.steps):
                raise InvalidRequest(f"saga {self.name!r} has two steps named {own_name!r}")
            action = Action(function, attempts, timeout, backoff, breaker, transactional)
            self.steps.append(Step(own_name, action, bool(irreversible)))
            return self.steps[-1]

        return define if function is None else define(function)

    async def start(
        self,
        db: Client | Transaction,
        saga_id: str,
        input: Any = None,
        *,
        locks: Iterable[str] = (),
    ) -> bool:
        """False if a saga of this type and id is stored already; nothing changes then.

        Given a transaction, it starts if that commits. It takes its `locks` before any step.
        """
        if not self.steps:
            raise InvalidRequest(f"saga {self.name!r} has no steps")
        resources = [locks] if isinstance(locks, str) else list(dict.fromkeys(locks))
        if len([*map(lock_key, resources)]) > _MOST_LOCKS:
            raise InvalidRequest(f"a saga can hold {_MOST_LOCKS} locks at most")
        given = as_json(input, "a saga's input")
        record = Record(
            self.name,
            saga_id,
            given,
            self.outline,
            self.undoable,
            self.deadline_ns,
            self.retention_ns,
            resources,
        )
        return await operations.start(db, record)

    async def get(self, db: Client, saga_id: str) -> Record | None:
        return await operations.get(db, self.name, saga_id)

    async def wait(self, db: Client, saga_id: str, *, timeout: float | None = None) -> Record:
        """Until it is completed, compensated or stuck. Past `timeout` it raises TimeoutError."""
        return await waiters.wait(db, self.name, saga_id, timeout)

    async def cancel(self, db: Client, saga_id: str) -> Record:
        """Has it compensated. Raises ConditionFailed if it is too late for that."""
        return await operations.cancel(db, self.name, saga_id)
