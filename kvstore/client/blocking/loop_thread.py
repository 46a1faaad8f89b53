"""An event loop on a thread of its own, for the work that goes on between a caller's calls.

It starts when it is first needed, and again in each forked child. It is the standard library's
loop with `poll`, which has no state in the kernel that a child would share, and which the
interpreter can safely abandon at exit.
"""

import asyncio
import os
import selectors
import socket
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from kvstore.errors import InvalidRequest, OutcomeUnknown
from kvstore.threads import ThreadPool, start_bare_thread, unpatched

T = TypeVar("T")
ShutDown = Callable[[], Coroutine[Any, Any, None]]

_LOOK_UP_THREADS = 16
_CHECK_SECONDS = 1.0

_running: set["_Loop"] = set()
"""In a forked child, this keeps the parent's tasks from being collected and running clean-ups."""


class _Selector(selectors.PollSelector):
    def _selector_cls(self) -> Any:
        """gevent's `poll` works only on the thread that has made it."""
        return unpatched("select", "poll")()


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__(_Selector())
        self._look_ups = ThreadPool(_LOOK_UP_THREADS, "kvstore-look-up")
        self._is_stopping = False
        self._inbox: deque[Callable[[], object]] = deque()
        self._bell, self._button = socket.socketpair()
        self._button.setblocking(False)
        self.ended = threading.Lock()
        """Held until the loop has closed."""
        self.ended.acquire()

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        """The default executor would hold up the interpreter's exit, and refuses work during it."""
        look_up = partial(unpatched("socket", "getaddrinfo"), host, port, **options)
        return await asyncio.wrap_future(self._look_ups.submit(look_up))

    def live(self, loops: dict[int, "_Loop"], shut_down: ShutDown) -> None:
        _running.add(self)
        try:
            if loops.setdefault(os.getpid(), self) is not self:
                return  # another thread was quicker
            self.add_reader(self._bell, self._empty_inbox)
            while not self._run_until_stopped():
                pass
            self.run_until_complete(shut_down())
        finally:
            # Calls from other threads now fail by themselves, each with the truth about its write.
            while calls := asyncio.all_tasks(self):
                self.run_until_complete(asyncio.wait(calls))
            self.run_until_complete(asyncio.sleep(0))  # lets the last of them wake its caller
            self._look_ups.close()
            self.close()
            self._button.close()
            self._bell.close()
            _running.discard(self)
            self.ended.release()

    def _run_until_stopped(self) -> bool:
        # A task that calls sys.exit() gets that as its result, but it also stops the loop.
        with suppress(SystemExit, KeyboardInterrupt):
            self.run_forever()
            return True
        return False

    def request_stop(self) -> None:
        """A second `stop` would cut the shutting down short."""
        if not self._is_stopping:
            self._is_stopping = True
            self.stop()

    def soon(self, callback: Callable[[], object]) -> None:
        """Unlike `call_soon_threadsafe`, it does not swallow a signal handler's TimeoutError."""
        self._inbox.append(callback)
        try:
            self._button.send(b"!")
        except OSError as error:  # the loop has closed, or has plenty to wake it
            if error.errno is None:
                raise

    def _empty_inbox(self) -> None:
        self._bell.recv(4096)
        while self._inbox:
            self.call_soon(self._inbox.popleft())


class _Call(Generic[T]):
    """Apart from `done`, it is touched only on the loop's thread until it has ended."""

    def __init__(self, work: Coroutine[Any, Any, T], undo: Callable[[T], object] | None) -> None:
        self._work, self._undo = work, undo
        self.task: asyncio.Task[T] | None = None
        self.done = threading.Lock()
        self.done.acquire()

    def start(self) -> None:
        self.task = asyncio.create_task(self._work)
        self.task.add_done_callback(lambda _: self.done.release())

    def abandon(self) -> None:
        if self.task is None:
            self._work.close()
        else:
            self.task.cancel()
            self.task.add_done_callback(self._take_back)

    def _take_back(self, task: asyncio.Task[T]) -> None:
        if not task.cancelled() and task.exception() is None and self._undo is not None:
            self._undo(task.result())


class LoopThread:
    """Ends when it is closed or no longer referred to, after running `shut_down`."""

    def __init__(self, shut_down: ShutDown, refusal_after_fork: str = "") -> None:
        self._shut_down = shut_down
        self._refusal_after_fork = refusal_after_fork
        self._loops: dict[int, _Loop] = {}  # by process
        self.is_open = True
        weakref.finalize(self, _stop, self._loops).atexit = False

    @property
    def is_current(self) -> bool:
        """The caller is a task on this loop."""
        loop = asyncio._get_running_loop()
        return loop is not None and loop is self._loops.get(os.getpid())

    @property
    def can_run(self) -> bool:
        """Python stops the thread for good before it runs the last finalizers of a program."""
        return self.is_open and not sys.is_finalizing()

    def check_may_block(self) -> None:
        if not self.is_open:
            raise InvalidRequest("the client is closed")
        if self.is_current:
            raise InvalidRequest(
                "code under `run` cannot call the blocking client, whose loop it would stop; use "
                "the asyncio client that `run` passes, or make a saga's step a plain `def`"
            )

    def run(self, work: Coroutine[Any, Any, T], undo: Callable[[T], object] | None = None) -> T:
        """If the caller is interrupted, `work` is cancelled, or its result goes to `undo`."""
        try:
            self.check_may_block()
            if sys.is_finalizing():
                raise InvalidRequest("the interpreter is exiting")
            loop, call = self._loop(), _Call(work, undo)
        except BaseException:
            work.close()
            raise
        try:
            loop.soon(call.start)
            while not call.done.acquire(timeout=_CHECK_SECONDS) and not loop.is_closed():
                pass
            if call.task is None or not call.task.done():
                raise InvalidRequest("the client is closed")
            return call.task.result()
        except OutcomeUnknown as unknown:
            raise with_blocking_resolve(unknown, self.run) from None
        except BaseException:
            loop.soon(call.abandon)
            raise

    def soon(self, callback: Callable[[], object]) -> None:
        """Has the loop call it, if this process has started one."""
        if loop := self._loops.get(os.getpid()):
            loop.soon(callback)

    def close(self) -> None:
        self.is_open = False
        _stop(self._loops)
        if (loop := self._loops.get(os.getpid())) and not (self.is_current or sys.is_finalizing()):
            while not (loop.is_closed() or loop.ended.acquire(timeout=_CHECK_SECONDS)):
                pass

    def _loop(self) -> _Loop:
        if (loop := self._loops.get(os.getpid())) is None:
            if self._loops and self._refusal_after_fork:
                raise InvalidRequest(self._refusal_after_fork)
            new = _Loop()
            start_bare_thread(partial(new.live, self._loops, self._shut_down))
            # The thread does this too, in case the caller is interrupted here.
            loop = self._loops.setdefault(os.getpid(), new)
            if not self.is_open:  # another thread has closed it meanwhile
                _stop(self._loops)
        return loop


def with_blocking_resolve(
    unknown: OutcomeUnknown, run: Callable[[Coroutine[Any, Any, bool]], bool]
) -> OutcomeUnknown:
    return OutcomeUnknown(str(unknown), lambda timeout: run(unknown.resolve(timeout=timeout)))


def _stop(loops: dict[int, _Loop]) -> None:
    if loop := loops.get(os.getpid()):
        loop.soon(loop.request_stop)
