"""A client's way to its cluster, from any number of event loops and forked processes.

Each loop gets connections of its own on first use. Nothing else here has state that a fork could
duplicate: identities come from the operating system's random numbers.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from random import Random, SystemRandom
from typing import Any, TypeVar

from kvstore import errors
from kvstore.client import arguments
from kvstore.client.cluster_pin import Pin
from kvstore.client.transport.pacer import Pacer
from kvstore.client.transport.pool import LoopPool, Target
from kvstore.client.transport.retries import InDoubt, Retries, backoff
from kvstore.net.credentials import Credentials
from kvstore.net.dialling import TcpNetwork
from kvstore.net.streams import Network
from kvstore.tasks import PerLoop
from kvstore.v1.kv_pb2 import Request, Response
from txn.v1.data_pb2 import Outcome

T = TypeVar("T")

_FINISH_SECONDS = 2.0


class _OnLoop:
    def __init__(self, session: "Session") -> None:
        self.pool = LoopPool(session.target, session.network)
        self.retries = Retries(self.pool, session.random, lambda: session.is_closed)
        self.pacer = Pacer()
        self.background: dict[asyncio.Task[None], None] = {}
        self.finishing: dict[asyncio.Task[Any], None] = {}


class Session:
    is_blocking = False

    def __init__(
        self,
        endpoints: list[str],
        network: Network,
        timeout: float,
        random: Random | None = None,
        user: str = "",
        pin: Pin | None = None,
    ) -> None:
        self.target = Target(endpoints, pin or Pin())
        self.network = network
        self.user = user
        self._timeout = arguments.seconds(timeout)
        self.random = random or SystemRandom()
        self.is_closed = False
        self.on_loop = PerLoop(partial(_OnLoop, self)).get

    @staticmethod
    def over_tcp(endpoints: list[str], timeout: float, own: Credentials, pin: Pin) -> "Session":
        return Session(endpoints, TcpNetwork(own), timeout, user=own.user, pin=pin)

    def sibling(self) -> "Session":
        """Another session with the same settings, and connections of its own."""
        endpoints, pin = self.target.endpoints, self.target.pin
        return Session(endpoints, self.network, self._timeout, self.random, self.user, pin)

    def spawn(
        self, work: Coroutine[Any, Any, None], *, ahead_of_writes: bool = False
    ) -> asyncio.Task[None]:
        """The task is cancelled when the client closes, and can still make calls as it ends."""
        own, task = self.on_loop(), asyncio.create_task(work)
        own.background[task] = None
        task.add_done_callback(own.background.pop)
        if ahead_of_writes:
            own.retries.ahead_of_writes.add(task)
            task.add_done_callback(own.retries.ahead_of_writes.discard)
        return task

    def finish(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """For a short call that must not be cut off. Closing the client waits a while for it."""
        own, task = self.on_loop(), asyncio.create_task(work)
        own.finishing[task] = None
        task.add_done_callback(own.finishing.pop)
        return task

    def run_soon(self, work: Coroutine[Any, Any, None]) -> None:
        """For a call whose result nobody needs."""
        self.spawn(work)

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    def cluster_time(self) -> int:
        return self.target.time_at(self.now())

    def timeout(self, given: float | None) -> float:
        return self._timeout if given is None else arguments.seconds(given)

    def deadline(self, timeout: float | None) -> float:
        if self.is_closed:
            raise errors.InvalidRequest("the client is closed")
        return self.now() + self.timeout(timeout)

    def seconds_until(self, deadline: float) -> float:
        """Never quite zero, so that it is valid as a timeout."""
        return max(deadline - self.now(), 0.001)

    def backoff(self, failures: int) -> float:
        return backoff(self.random, failures)

    async def read(self, key: bytes, request: Request, timeout: float | None) -> Response:
        """`key` only chooses the node."""
        deadline = self.deadline(timeout)
        response: Response = await self._paced(Retries.read, key, request, deadline)
        return response

    async def commit(self, request: Request, timeout: float | None) -> Outcome:
        if not request.commit.ops:
            return (await self.read(b"", request, timeout)).outcome
        try:
            outcome: Outcome = await self._paced(
                Retries.write, request, self.deadline(timeout), False
            )
        except InDoubt as doubt:
            raise self.outcome_unknown(doubt) from None
        return outcome

    def send_read(self, key: bytes, request: Request, deadline: float) -> Awaitable[Response]:
        """Unlike `read`, it does not wait for the pacer."""
        return self._send(Retries.read, key, request, deadline)

    def send_write(
        self, request: Request, deadline: float, *, fail_fast: bool = False
    ) -> Awaitable[Outcome]:
        """Unlike `commit`, it does not wait for the pacer, and raises InDoubt."""
        return self._send(Retries.write, request, deadline, fail_fast)

    def outcome_unknown(self, doubt: InDoubt, member: int | None = None) -> errors.OutcomeUnknown:
        """For the write's caller, or for the caller of that member of its bundle."""

        async def resolve(timeout: float | None) -> bool:
            try:
                outcome = await self._send(Retries.resolve, doubt.write, self.deadline(timeout))
            except InDoubt as still:
                raise self.outcome_unknown(still, member) from None
            return bool(outcome.version and (member is None or outcome.versions[member]))

        return errors.OutcomeUnknown(str(doubt), resolve)

    async def close(self) -> None:
        """What another running loop has open ends with that loop."""
        own = self.on_loop()
        if own.finishing:
            await asyncio.wait(own.finishing, timeout=_FINISH_SECONDS)
        for task in own.background:
            task.cancel()
        await asyncio.gather(*own.background, return_exceptions=True)
        if own.finishing:
            await asyncio.wait(own.finishing, timeout=_FINISH_SECONDS)
        self.is_closed = True
        await own.pool.close()

    def _send(self, method: Callable[..., Awaitable[Any]], *args: Any) -> Awaitable[Any]:
        """`method` is one of `Retries`."""
        return method(self.on_loop().retries, *args)

    async def _paced(self, method: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        own = self.on_loop()
        epoch = await own.pacer.admit()
        try:
            return await method(own.retries, *args)
        finally:
            own.pacer.note_answer(epoch)
