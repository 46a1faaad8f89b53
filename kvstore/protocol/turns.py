"""Lets transactions that want the same keys take turns, instead of spoiling each other's work.

A turn is only a hint. It expires, and anyone may ignore it; validation keeps a commit correct.
"""

import asyncio
from bisect import insort
from collections.abc import Collection
from operator import attrgetter
from typing import NamedTuple

LAPSE_SECONDS = 0.5


class _Waiter(NamedTuple):
    age: int
    owner: bytes
    keys: Collection[bytes]
    granted: asyncio.Future[bool]


class Turns:
    """Each transaction gets all its keys at once, the oldest first.

    A younger one may overtake one that cannot go yet, but may not take the keys of the oldest that
    is waiting. So many work side by side, and none starves.
    """

    def __init__(self, gathering_seconds: float = 0) -> None:
        """Waits this long for turns granted together to end, and grants the next together."""
        self._gathering_seconds = gathering_seconds
        self._owners: dict[bytes, bytes] = {}  # by key
        self._held: dict[bytes, tuple[list[bytes], asyncio.TimerHandle]] = {}  # by owner
        self._waiting: list[_Waiter] = []
        self._awaited: set[bytes] = set()
        self._last_granted: set[bytes] = set()
        self._serving: asyncio.Handle | None = None

    def are_free(self, owner: bytes, keys: Collection[bytes]) -> bool:
        """Nobody else has them or waits for them."""
        return self._awaited.isdisjoint(keys) and self._can_have(owner, keys)

    async def take(self, owner: bytes, keys: Collection[bytes], age: int, seconds: float) -> bool:
        """False if the time ran out first."""
        if self.are_free(owner, keys):
            self._grant(owner, keys)
            return True
        loop = asyncio.get_running_loop()
        waiter = _Waiter(age, owner, keys, loop.create_future())
        insort(self._waiting, waiter, key=attrgetter("age"))
        self._awaited.update(keys)
        if self._can_have(owner, keys):
            self._serve_soon()
        timer = loop.call_later(seconds, _give_up, waiter)
        try:
            return await waiter.granted
        finally:
            timer.cancel()
            if not self._can_have(owner, keys) or owner not in self._held:
                self._serve_soon()

    def release(self, owner: bytes) -> None:
        if held := self._held.pop(owner, None):
            held[1].cancel()
            for key in held[0]:
                self._owners.pop(key, None)
            self._last_granted.discard(owner)
            self._serve_soon()

    def _can_have(self, owner: bytes, keys: Collection[bytes]) -> bool:
        return all(self._owners.get(key, owner) == owner for key in keys)

    def _grant(self, owner: bytes, keys: Collection[bytes]) -> None:
        if owner not in self._held:
            lapse = asyncio.get_running_loop().call_later(LAPSE_SECONDS, self.release, owner)
            self._held[owner] = [], lapse
        self._held[owner][0].extend(key for key in keys if key not in self._owners)
        self._owners.update(dict.fromkeys(keys, owner))

    def _serve_soon(self) -> None:
        seconds = self._gathering_seconds if self._last_granted else 0
        if self._waiting and not (self._serving and seconds):
            if self._serving:
                self._serving.cancel()
            self._serving = asyncio.get_running_loop().call_later(seconds, self._serve)

    def _serve(self) -> None:
        waiting, self._waiting, self._serving = self._waiting, [], None
        self._awaited, self._last_granted = set(), set()
        reserved: frozenset[bytes] = frozenset()
        for waiter in waiting:
            if waiter.granted.done():
                continue
            if reserved.isdisjoint(waiter.keys) and self._can_have(waiter.owner, waiter.keys):
                self._grant(waiter.owner, waiter.keys)
                self._last_granted.add(waiter.owner)
                waiter.granted.set_result(True)
            else:
                reserved = reserved or frozenset(waiter.keys)
                self._waiting.append(waiter)
                self._awaited.update(waiter.keys)


def _give_up(waiter: _Waiter) -> None:
    if not waiter.granted.done():
        waiter.granted.set_result(False)
