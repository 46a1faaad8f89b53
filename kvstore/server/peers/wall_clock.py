"""The machine's wall clock, without the jumps ahead that are soon undone.

Versions never go back. Had they followed a wall clock a day into the future, they would stand still
for a day once it was corrected, and nothing would expire. So after a jump, time goes on by the
monotonic clock, and follows the jump only when that has lasted for more than a minute.
"""

import logging

from kvstore.server.host import Host
from txn.clock import SECOND

HOLD_SECONDS = 70

log = logging.getLogger(__name__)


class WallClock:
    def __init__(self, host: Host, least_jump_ns: int) -> None:
        self.raw = host.wall_ns
        self._monotonic = host.monotonic_ns
        self._least_jump_ns = least_jump_ns
        self._epoch = self.raw() - self._monotonic()
        """The time at which the monotonic clock showed zero."""
        self._jumped_at: int | None = None
        self.jump_ns = 0
        """How far the last reading was behind the raw clock."""

    def read(self, floor: int) -> int:
        """After a jump, time goes on from where it was, or from `floor` if that is later."""
        # In this order, a pause between the two looks like a jump that is undone at once.
        now, raw = self._monotonic(), self.raw()
        # A further jump begins the hold again.
        if raw - now - self._epoch > self.jump_ns + self._least_jump_ns:
            self._jumped_at, self._epoch = now, max(self._epoch, floor - now)
            log.warning(
                "the wall clock has jumped %.1f s ahead; versions follow only if that lasts %d s",
                (raw - now - self._epoch) / SECOND,
                HOLD_SECONDS,
            )
        if self._jumped_at is not None:
            self.jump_ns = raw - now - self._epoch
            if self.jump_ns <= self._least_jump_ns:
                self._end_hold("the wall clock is back in step")
            elif now - self._jumped_at >= HOLD_SECONDS * SECOND:
                self._end_hold("the wall clock's jump has lasted, so versions follow it now")
            else:
                return now + self._epoch
        self._epoch = raw - now
        return raw

    def follow_jump(self) -> None:
        self._end_hold("other nodes have followed the wall clock's jump, so this one does too")
        self._epoch = self.raw() - self._monotonic()

    def _end_hold(self, reason: str) -> None:
        self._jumped_at, self.jump_ns = None, 0
        log.warning(reason)
