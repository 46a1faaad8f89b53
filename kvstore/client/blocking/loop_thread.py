"""An event loop on a thread of its own, for callers that block."""

import asyncio
import atexit
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from kvstore.errors import InvalidRequest, OutcomeUnknown

T = TypeVar("T")

_PARKING_SECONDS = 5
"""A loop that does not stop by then is blocked by the user's code."""


class _Loops:
    """Stops all loops that still run when the interpreter exits.

    uvloop crashes the process if it calls into Python after that. A loop is only parked, and not
    closed: every acknowledged write is durable already, and closing could wait for the network.
    """

    def __init__(self) -> None:
        self.running: dict[asyncio.AbstractEventLoop, threading.Event] = {}
        """Each with an event that is set once it has stopped for good."""
        self.parked: set[asyncio.AbstractEventLoop] = set()

    def park_all(self) -> None:
        for loop, stopped in list(self.running.items()):
            self.parked.add(loop)
            with suppress(RuntimeError):  # it has closed
                loop.call_soon_threadsafe(_park, stopped)
            stopped.wait(_PARKING_SECONDS)


class _AfterExitHandlers:
    """atexit lets go of its arguments when all handlers have run, and those may use a client."""

    def __del__(self) -> None:
        _loops.park_all()


def _park(stopped: threading.Event) -> None:
    stopped.set()
    threading.Event().wait()


_loops = _Loops()
os.register_at_fork(after_in_child=_loops.running.clear)
atexit.register(id, _AfterExitHandlers())


class LoopThread:
    """Ends when it is closed or no longer referred to, after running `shut_down`."""

    def __init__(self, shut_down: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._loop = uvloop.new_event_loop()
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._thread = threading.Thread(
            target=_live, args=(self._loop, shut_down), name="kvstore", daemon=True
        )
        self._stop = weakref.finalize(self, self._loop.call_soon_threadsafe, self._loop.stop)
        self._stop.atexit = False
        _loops.running[self._loop] = threading.Event()
        self._thread.start()

    @property
    def is_open(self) -> bool:
        return self._stop.alive and self._loop not in _loops.parked

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if not self.is_open or self._process != os.getpid():
                work.close()
                raise InvalidRequest(
                    "a client cannot be used after a fork; start processes with 'spawn'"
                    if self.is_open
                    else "the client is closed"
                )
            future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except OutcomeUnknown as unknown:
            resolve = unknown.resolve
            raise OutcomeUnknown(str(unknown), lambda t: self.run(resolve(timeout=t))) from None
        except KeyboardInterrupt:
            future.cancel()
            raise

    def close(self) -> None:
        with self._lock:
            if self._stop.detach():  # calling it would do nothing in an exit handler
                self._loop.call_soon_threadsafe(self._loop.stop)
        if self._loop not in _loops.parked:
            self._thread.join()


def _live(
    loop: asyncio.AbstractEventLoop, shut_down: Callable[[], Coroutine[Any, Any, None]]
) -> None:
    loop.run_forever()
    loop.run_until_complete(shut_down())
    # Calls from other threads now fail by themselves, each with the truth about its write.
    while calls := asyncio.all_tasks(loop):
        loop.run_until_complete(asyncio.wait(calls))
    loop.run_until_complete(asyncio.sleep(0))  # lets the last of them wake its caller
    loop.close()
    _loops.running.pop(loop).set()
