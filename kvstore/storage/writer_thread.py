"""The thread that an LMDB write transaction belongs to.

Each LMDB call drops the GIL, and a thread beside a busy event loop waits milliseconds to get it
back. So the loop stands still while this thread puts a slice of rows, and only the sync, which
takes one call, runs beside it.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

Step = Callable[[], None]


class WriterThread:
    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Step, Step | None, asyncio.Future[None] | None] | None]
        self._jobs = SimpleQueue()
        self._endings: SimpleQueue[Exception | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def run(self, step: Step) -> None:
        """Run `step` while the caller's thread waits."""
        self._hand_over(step, None, None)

    def run_then(self, step: Step, slow_step: Step) -> asyncio.Future[None]:
        """Like `run`, and then start `slow_step` beside the loop."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._hand_over(step, slow_step, done)
        return done

    def stop(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _hand_over(
        self, step: Step, slow_step: Step | None, done: asyncio.Future[None] | None
    ) -> None:
        self._jobs.put((step, slow_step, done))
        if error := self._endings.get():
            raise error

    def _work(self) -> None:
        while job := self._jobs.get():
            step, slow_step, done = job
            self._endings.put(error := _attempt(step))
            if error is None and slow_step is not None and done is not None:
                error = _attempt(slow_step)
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
