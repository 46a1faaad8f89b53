"""What a worker shares among the sagas that it runs: capacity, threads, circuits and `on_stuck`."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from kvstore.client.asynchronous import Client
from kvstore.saga.breaker import Circuit
from kvstore.saga.definition import Action, Context
from kvstore.saga.record import Record
from kvstore.tasks import Signal
from kvstore.threads import ThreadPool

_MOST_CLAIMS = 10_000

log = logging.getLogger(__name__)


class Resources:
    def __init__(
        self, db: Client, concurrency: int, on_stuck: Callable[[Record], object] | None
    ) -> None:
        self.db = db
        self.call_limit = asyncio.Semaphore(concurrency)
        self._concurrency = concurrency
        self._on_stuck = on_stuck
        self._claimed = self._busy = 0
        self._has_room = Signal()
        self._circuits: dict[Action, Circuit] = {}
        self._lock_queues: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._threads: ThreadPool | None = None

    @property
    def room(self) -> int:
        """How many more sagas the worker can claim."""
        return max(0, min(self._concurrency - self._busy, _MOST_CLAIMS - self._claimed))

    @property
    def is_crowded(self) -> bool:
        return self._claimed > 0.8 * _MOST_CLAIMS

    async def wait_for_room(self) -> None:
        while not self.room:
            await self._has_room.wait(1)

    def admit(self) -> None:
        self._claimed += 1
        self._busy += 1

    def release(self) -> None:
        self._claimed -= 1
        self._busy -= 1
        self._has_room.notify()

    def release_all(self) -> None:
        self._claimed = self._busy = 0

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Within the block, the saga does not count against the worker's concurrency."""
        self._busy -= 1
        self._has_room.notify()
        try:
            yield
        finally:
            self._busy += 1

    def circuit_of(self, action: Action) -> Circuit:
        if action not in self._circuits:
            self._circuits[action] = Circuit(action.breaker)
        return self._circuits[action]

    def queue_for(self, resource: str) -> asyncio.Lock:
        return self._lock_queues.setdefault(resource, asyncio.Lock())

    async def call(self, function: Callable[[Any], Any], argument: Context | Record) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(argument)
        # A thread cannot be interrupted, so there are spares for those that have timed out.
        self._threads = self._threads or ThreadPool(2 * self._concurrency, "saga")
        result = await asyncio.wrap_future(
            self._threads.submit(partial(_on_thread, function, argument))
        )
        return await result if inspect.isawaitable(result) else result

    async def alert(self, record: Record) -> None:
        log.error("%s saga %r is stuck: %s", record.type, record.id, record.error)
        try:
            if self._on_stuck is not None:
                await self.call(self._on_stuck, record)
        except Exception:
            log.exception("on_stuck has failed")

    def stop_threads(self) -> None:
        if self._threads is not None:
            self._threads.close()
            self._threads = None


def _on_thread(function: Callable[[Any], Any], argument: Context | Record) -> Any:
    try:
        return function(argument)
    except StopIteration as error:  # a future cannot hold it, so the call would never return
        raise RuntimeError("the function raised StopIteration") from error
