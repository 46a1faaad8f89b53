"""Background tasks that end together."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Tasks:
    def __init__(self, on_error: Callable[[BaseException], object]) -> None:
        self._on_error = on_error
        # Ordered, so that a simulated run cancels them in the same order every time.
        self._running: dict[asyncio.Task[Any], None] = {}
        self._closed = False

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._ended)
        if self._closed:
            task.cancel()
        return task

    def cancel(self) -> None:
        """Cancel them all, and any that are spawned later."""
        self._closed = True
        for task in self._running:
            task.cancel()

    async def close(self) -> None:
        while self._running or not self._closed:
            self.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)
            await asyncio.sleep(0)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()) is not None:
            self._on_error(error)


async def until_first_ends(*works: Coroutine[Any, Any, object]) -> None:
    """Run them side by side. When one ends, cancel the others and pass on its exception."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
    for result in results:
        if isinstance(result, Exception):
            raise result


class PerLoop(Generic[T]):
    """One value for each event loop, made on its first use there. A forked child makes its own."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._values: dict[tuple[asyncio.AbstractEventLoop, int], T] = {}

    def get(self) -> T:
        key = asyncio.get_running_loop(), os.getpid()
        if (value := self._values.get(key)) is None:
            for old in list(self._values):
                if old[0].is_closed():
                    self._values.pop(old, None)
            value = self._values[key] = self._make()
        return value


class Signal:
    """Wakes all who are waiting at the time. Unlike an Event, it does not stay set."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[bool], None] = {}

    async def wait(self, seconds: float) -> bool:
        """False if the time ran out first."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiters[waiter] = None
        timer = loop.call_later(seconds, _wake, waiter, False)
        try:
            return await waiter
        finally:
            timer.cancel()
            del self._waiters[waiter]

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter, True)


def _wake(waiter: asyncio.Future[bool], notified: bool) -> None:
    if not waiter.done():
        waiter.set_result(notified)
