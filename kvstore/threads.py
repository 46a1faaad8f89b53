"""Threads that never keep a process from exiting, and that are real threads under gevent too."""

import _thread
import importlib
import sys
import threading
from _queue import SimpleQueue  # gevent replaces the one in `queue`
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

__all__ = ["SimpleQueue", "ThreadPool", "start_bare_thread", "start_thread", "unpatched"]

T = TypeVar("T")


def unpatched(module: str, name: str) -> Any:
    """A function of the standard library, as it was before gevent replaced it."""
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original(module, name)
    return getattr(importlib.import_module(module), name)


def start_thread(work: Callable[[], object], name: str) -> None:
    if unpatched("_thread", "start_new_thread") is _thread.start_new_thread:
        threading.Thread(target=work, name=name, daemon=True).start()
    else:
        start_bare_thread(work)


def start_bare_thread(work: Callable[[], object]) -> None:
    """It has no name, but starts in one step, which a signal handler's exception cannot split."""
    unpatched("_thread", "start_new_thread")(_run_bare, (work,))


def _run_bare(work: Callable[[], object]) -> None:
    try:
        work()
    finally:
        # gevent gives a hub to each thread that makes a socket, and never closes its descriptors.
        if (hubs := sys.modules.get("gevent.hub")) and (hub := hubs._get_hub()) is not None:
            hub.destroy(destroy_loop=True)


class ThreadPool:
    """For one event loop. Python would wait at exit for the threads of a ThreadPoolExecutor."""

    def __init__(self, most_threads: int, name: str) -> None:
        self._most_threads, self._name = most_threads, name
        self._threads = 0
        self._idle: list[None] = []  # an element for each thread that has nothing to do
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        if self._idle:
            self._idle.pop()
        elif self._threads < self._most_threads:
            start_thread(self._work, f"{self._name}_{self._threads}")
            self._threads += 1
        future: Future[T] = Future()
        self._jobs.put((future, work))
        return future

    def close(self) -> None:
        """Each thread ends when it has finished its work, and nothing waits for that."""
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            future, work = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)
            del job, future, work
            self._idle.append(None)
