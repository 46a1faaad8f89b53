"""An event loop on which time passes only when nothing is left to do.

Every callback belongs to a process, which it inherits from whatever scheduled it. Pausing a process
holds its callbacks back while the others' go on.
"""

import asyncio
import contextvars
import heapq
from collections import deque
from itertools import count

_OWNER = contextvars.ContextVar("process", default=None)
_SECONDS_PER_PASS = 5e-6
"""So that a loop that never sleeps still reaches its deadline."""


class Process:
    def __init__(self, name):
        self.name = name
        self.alive = True
        self.tasks = {}
        self._held = None
        self._context = contextvars.Context()
        self._context.run(_OWNER.set, self)

    def spawn(self, work):
        return asyncio.get_running_loop().create_task(work, context=self._context.copy())

    def call_at(self, when, callback, *args):
        asyncio.get_running_loop().call_at(when, callback, *args, context=self._context.copy())

    def pause(self):
        if self._held is None:
            self._held = []

    def resume(self):
        held, self._held = self._held or [], None
        asyncio.get_running_loop()._ready.extend(held)

    def kill(self):
        """Its tasks unwind, but the network and the disk already ignore it."""
        self.alive = False
        self.resume()
        for task in self.tasks:
            task.cancel()


def current_process():
    return _OWNER.get()


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._timers = []
        self._order = count()
        self._ready = deque()

    def time(self):
        return self._now

    def call_at(self, when, callback, *args, context=None):
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._timers, (when, next(self._order), timer))
        return timer

    def create_task(self, coro, *, name=None, context=None, **_):
        task = asyncio.Task(coro, loop=self, name=name, context=context)
        if owner := (context.get(_OWNER) if context else _OWNER.get()):
            owner.tasks[task] = None
            task.add_done_callback(owner.tasks.pop)
            if not owner.alive:
                task.cancel()
        return task

    def _run_once(self):
        self._now += _SECONDS_PER_PASS
        if not self._ready and not self._stopping:
            assert self._timers, "every task is waiting for another"
            self._now = max(self._now, self._timers[0][0])
        while self._timers and self._timers[0][0] <= self._now:
            self._ready.append(heapq.heappop(self._timers)[2])
        for _ in range(len(self._ready)):
            handle = self._ready.popleft()
            if not handle._cancelled:
                owner = handle._context.get(_OWNER)
                if owner is not None and owner._held is not None:
                    owner._held.append(handle)
                else:
                    handle._run()

    def _write_to_self(self):
        pass
