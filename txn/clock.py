"""The hybrid logical clock.

A timestamp is Unix nanoseconds, of which the low ten bits count events instead. The clock follows
physical time, never goes back, and stays at or above every timestamp it has been shown.
"""

from collections.abc import Callable

SECOND = 1_000_000_000
END_OF_TIME = (1 << 63) - 1
_PHYSICAL_BITS = ~0x3FF


class HybridClock:
    def __init__(self, physical: Callable[[], int], floor: int = 0) -> None:
        self._physical = physical
        self._last = floor

    def now(self) -> int:
        """At or above every timestamp so far, and below every one reserved from now on."""
        physical = self._physical() & _PHYSICAL_BITS
        if physical > self._last:
            self._last = physical
        return self._last

    def reserve(self, count: int) -> int:
        """The first of `count` new, consecutive timestamps."""
        first = self.now() + 1
        self._last += count
        return first

    def observe(self, timestamp: int) -> None:
        if timestamp > self._last:
            self._last = timestamp
