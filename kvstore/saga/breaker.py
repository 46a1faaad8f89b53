"""A circuit breaker. After many failures a step's calls wait, but for a trial call now and then."""

import asyncio
from dataclasses import dataclass

from kvstore.client import arguments
from kvstore.errors import InvalidRequest
from kvstore.tasks import Signal


@dataclass(frozen=True)
class Breaker:
    failures: int = 10
    """How many in a row open the circuit, counted over all sagas at one worker."""
    pause: float = 5.0

    def __post_init__(self) -> None:
        arguments.seconds(self.pause)
        if type(self.failures) is not int or self.failures < 1:
            raise InvalidRequest(f"a breaker's failures must be at least 1, not {self.failures!r}")


class Circuit:
    def __init__(self, breaker: Breaker | None) -> None:
        self._breaker = breaker
        self._failures = 0
        self._next_trial = 0.0
        self._closed = Signal()

    @property
    def is_closed(self) -> bool:
        return self._breaker is None or self._failures < self._breaker.failures

    def record(self, *, has_answered: bool) -> None:
        if has_answered:
            self._failures = 0
            self._closed.notify()
        elif self._breaker is not None:
            self._failures += 1
            self._next_trial = asyncio.get_running_loop().time() + self._breaker.pause

    async def await_permission(self) -> None:
        while self._breaker is not None and not self.is_closed:
            now = asyncio.get_running_loop().time()
            if now >= self._next_trial:
                self._next_trial = now + self._breaker.pause
                return
            await self._closed.wait(self._next_trial - now + 0.001)
