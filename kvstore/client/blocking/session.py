"""Runs the asyncio client's coroutines on the caller's own thread.

They can only wait for their session, and this one blocks instead of suspending them. So a call is
ordinary Python from top to bottom, and an exception from a signal handler simply unwinds it.

Each caller borrows a set of connections. When all sets are out, its request goes by way of the
loop thread, where any number of callers share one set. Nothing here takes a lock, so neither a
signal nor a fork can leave one held.
"""

import os
import time
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from kvstore.client.blocking.loop_thread import LoopThread, with_blocking_resolve
from kvstore.client.blocking.polling import PolledPool
from kvstore.client.transport.retries import InDoubt, Retries
from kvstore.client.transport.session import Session
from kvstore.errors import Error, InvalidRequest, OutcomeUnknown
from kvstore.net.dialling import TcpNetwork

T = TypeVar("T")

_DIRECT_CALLERS = 8
_CROWDED_SECONDS = 0.2


class _Pools:
    """The sets of connections that no caller is using."""

    def __init__(self, shared: Session) -> None:
        self._shared = shared
        self._idle: list[PolledPool] = []
        self._process = 0
        self.is_closed = False
        self.crowded_until = 0.0

    def borrow(self) -> PolledPool | None:
        if self._process != os.getpid():
            inherited, self._idle = self._idle, self._make(_DIRECT_CALLERS)
            self._process = os.getpid()
            for pool in inherited:
                pool.close()
        try:
            return self._idle.pop()
        except IndexError:
            self.crowded_until = time.monotonic() + _CROWDED_SECONDS
            return None

    def give_back(self, pool: PolledPool) -> None:
        self._idle.append(pool)
        if self.is_closed:
            self.close()

    def replace(self, pool: PolledPool) -> None:
        self._idle[:0] = self._make(1)
        pool.close()

    def close(self) -> None:
        self.is_closed = True
        idle, self._idle = self._idle, []
        for pool in idle:
            pool.close()

    def _make(self, count: int) -> list[PolledPool]:
        if not isinstance(network := self._shared.network, TcpNetwork):
            return []  # an embedded node can be reached only on its loop
        return [PolledPool(self._shared.target, network.credentials) for _ in range(count)]


class BlockingSession(Session):
    is_blocking = True

    def __init__(self, shared: Session, thread: LoopThread) -> None:
        endpoints, timeout = shared.target.endpoints, shared.timeout(None)
        super().__init__(endpoints, shared.network, timeout, shared.random, shared.user)
        self.target = shared.target
        self._shared = shared
        self._thread = thread
        self._pools = _Pools(shared)
        weakref.finalize(self, self._pools.close).atexit = False

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """`work` must wait for nothing but this session."""
        try:
            self._thread.check_may_block()
            work.send(None)
        except StopIteration as end:
            result: T = end.value
            return result
        except OutcomeUnknown as unknown:
            raise with_blocking_resolve(unknown, self.run) from None
        finally:
            work.close()
        raise AssertionError(f"{work} has waited for an event loop")

    @property
    def is_crowded(self) -> bool:
        """A caller has just found all sets of connections out, so there are calls to bundle."""
        return time.monotonic() < self._pools.crowded_until and self._thread.can_run

    def run_soon(self, work: Coroutine[Any, Any, None]) -> None:
        if self._thread.is_current:
            self._shared.spawn(work)
        else:
            with suppress(InvalidRequest):  # "the client is closed" must not hide a write's outcome
                self.run(work)

    def now(self) -> float:
        return time.monotonic()

    def disconnect(self) -> None:
        self.is_closed = True
        self._pools.close()

    async def _send(self, method: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        if self._thread.is_current:  # within `Transaction.run`
            return await self._send_on_loop(method, *args)
        if (pool := self._pools.borrow()) is None:
            return self._thread.run(self._send_on_loop(method, *args))
        try:
            result = await method(Retries(pool, self.random, lambda: self.is_closed), *args)
        except (Error, InDoubt):
            self._pools.give_back(pool)
            raise
        except BaseException:
            self._pools.replace(pool)  # it may have been stopped at any line
            raise
        self._pools.give_back(pool)
        return result

    _paced = _send

    async def _send_on_loop(self, method: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        return await method(self._shared.on_loop().retries, *args)
