"""An event loop on a thread of its own, for callers that block."""

import asyncio
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import uvloop

from kvstore.errors import InvalidRequest, OutcomeUnknown

T = TypeVar("T")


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
        self._stop.atexit = False  # every acknowledged write is durable already
        self._thread.start()

    @property
    def is_open(self) -> bool:
        return self._stop.alive

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if not self._stop.alive or self._process != os.getpid():
                work.close()
                raise InvalidRequest(
                    "a client cannot be used after a fork; start processes with 'spawn'"
                    if self._stop.alive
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
            self._stop()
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
