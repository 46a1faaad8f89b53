"""Watches, locks and subscriptions, blocking."""

import asyncio
import weakref
from collections import deque
from contextlib import suppress
from typing import Self

from kvstore.client import watches
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.blocking.twins import Run
from kvstore.client.values import Commit
from kvstore.locks import lock
from kvstore.topics import message, subscription


class Watch:
    """An endless iterator of commits. After an error it can be used again."""

    def __init__(self, inner: watches.Watch, run: Run) -> None:
        self._inner = inner
        self._run = run
        self._is_closed = False

    @property
    def position(self) -> int:
        """A watch `after` this would go on from here."""
        return self._inner.position

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Commit:
        while not self._is_closed:
            if ready := self._inner.ready:
                commit = ready[0]
                del ready[0]  # a signal handler can run after a call such as `popleft`, not here
                return commit
            self._run(self._inner.fetch())
        raise StopIteration

    def poll(self) -> list[Commit]:
        """The commits that are there within a second or so. There may be none."""
        if not self._inner.ready:
            self._run(self._inner.fetch())
        commits, self._inner.ready = list(self._inner.ready), deque()  # likewise not `clear`
        return commits

    def close(self) -> None:
        """Ends the iteration, also in another thread."""
        self._is_closed = True


class Lock:
    """Use it with `with`. It is not re-entrant."""

    def __init__(self, inner: lock.Lock, thread: LoopThread) -> None:
        self._inner = inner
        self._thread = thread
        self.requirement = inner.requirement
        self._unless_released: weakref.finalize[..., Lock] | None = None

    @property
    def token(self) -> int:
        """The fencing token, which is higher than that of any earlier holder."""
        return self._inner.token

    @property
    def is_held(self) -> bool:
        """False as soon as the lock may have been lost. Only a fence can make that certain."""
        return self._inner.is_held

    def __enter__(self) -> Self:
        # A signal can come after the lock is acquired and before the block begins, or before
        # `__exit__` has done anything. The lock then goes when nothing refers to this object.
        self._unless_released = self._unless_released or weakref.finalize(
            self, self._thread.soon, self._inner.give_up
        )
        self._unless_released.atexit = False
        return self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()

    def acquire(self) -> Self:
        self._thread.run(self._inner.acquire(), undo=lock.Lock.give_up)
        return self

    def release(self) -> None:
        try:
            if self._thread.can_run:  # closing the client has released it
                self._thread.run(self._inner.release())
        except BaseException:
            self._thread.soon(self._inner.give_up)
            raise
        finalizer, self._unless_released = self._unless_released, None
        if finalizer:
            finalizer.detach()  # Python would drop a signal handler's exception in there

    def wait_lost(self, timeout: float | None = None) -> bool:
        """True once it is no longer held, and False if it still is after `timeout`."""

        async def wait() -> None:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._inner.wait_lost(), timeout)

        if self.is_held:
            self._thread.run(wait())
        return not self.is_held


class Message:
    def __init__(self, inner: message.Message, thread: LoopThread) -> None:
        self._inner = inner
        self._thread = thread
        self.id, self.key, self.payload = inner.id, inner.key, inner.payload
        self.headers, self.version, self.attempt = inner.headers, inner.version, inner.attempt
        self.requirement = inner.requirement

    def __repr__(self) -> str:
        return repr(self._inner)

    def ack(self, *, timeout: float | None = None) -> None:
        self._thread.run(self._inner.ack(timeout=timeout))

    def nack(self, reason: object = "it was refused") -> None:
        """Deliver it again next, after a pause, or dead-letter it if this was its last attempt."""
        self._thread.run(self._inner.nack(reason))


class Subscription:
    """An endless iterator of messages. After an error it can be used again."""

    def __init__(self, inner: subscription.Subscription, thread: LoopThread) -> None:
        self._inner = inner
        self._thread = thread

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        if messages := self._thread.run(self._inner.take(1), undo=self._inner.put_back):
            return Message(messages[0], self._thread)
        raise StopIteration

    def close(self) -> None:
        """Lets the next consumer take over at once. Ends the iteration, also in another thread."""
        try:
            if self._thread.can_run:
                self._thread.run(self._inner.close())
        except BaseException:
            self._thread.soon(self._inner.lock.give_up)
            raise
