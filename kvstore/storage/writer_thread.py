"""The thread that an LMDB write transaction belongs to.

Each LMDB call drops the GIL, and a thread beside a busy event loop waits milliseconds to get it
back. So the loop stands still while this thread puts a slice of rows, and only the sync, which
takes one call, runs beside it.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from kvstore.threads import SimpleQueue, start_thread

Step = Callable[[], None]


class WriterThread:
    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Step, Step | None] | None] = SimpleQueue()
        self._results: SimpleQueue[Exception | None] = SimpleQueue()
        start_thread(self._work, name)

    def run(self, step: Step, afterwards: Step | None = None) -> None:
        """Run `step` while the caller's thread waits. `afterwards` follows, if it succeeds."""
        self._jobs.put((step, afterwards))
        if error := self._results.get():
            raise error

    def run_then(self, step: Step, slow_step: Step) -> asyncio.Future[None]:
        """Like `run`, and then start `slow_step` beside the loop."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.run(step, partial(_run_and_report, slow_step, done))
        return done

    def stop(self) -> None:
        self._jobs.put(None)
        self._results.get()

    def _work(self) -> None:
        while job := self._jobs.get():
            step, afterwards = job
            self._results.put(error := _attempt(step))
            if error is None and afterwards is not None:
                afterwards()
        self._results.put(None)


def _run_and_report(step: Step, done: asyncio.Future[None]) -> None:
    error = _attempt(step)
    with suppress(RuntimeError):  # the loop has closed
        done.get_loop().call_soon_threadsafe(_finish, done, error)


def _attempt(step: Step) -> Exception | None:
    try:
        step()
    except Exception as error:
        return error
    return None


def _finish(done: asyncio.Future[None], error: Exception | None) -> None:
    if done.cancelled():
        return
    if error is None:
        done.set_result(None)
    else:
        done.set_exception(error)
