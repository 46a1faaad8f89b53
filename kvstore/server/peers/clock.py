"""A node's hybrid clock, kept honest by its peers.

Transactions rely on one fact: no timestamp in the cluster is more than the maximum offset ahead of
any node's wall clock. So a node refuses timestamps that are, stops if most of its peers disagree
with its wall clock, and until then does not follow that clock further than some peer vouches for.

A node that is holding back from a jump of its wall clock (see `wall_clock.py`) agrees with a peer
if their clocks agree either with their jumps or without them. So it does not matter in which order
the nodes jump, are corrected, or come to follow the jump.
"""

import asyncio
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from kvstore.errors import NodeError
from kvstore.protocol import health
from kvstore.server.host import Host
from kvstore.server.peers.wall_clock import WallClock
from txn.clock import SECOND, HybridClock

CEILING_LEASE_NS = SECOND // 2
"""The ceiling on disk is set this far ahead of the clock, so that it is not stored often."""
_COUNTER_SLACK_NS = 1_000_000
"""How far counting alone can carry a hybrid clock ahead of physical time."""
_MEASUREMENT_LIFE_NS = SECOND
_PATIENCE_SECONDS = 2
_WATCH_SECONDS = 1
_WAITING = "waiting for another node to confirm this one's clock; nothing is served until then"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Offset:
    """A peer's wall clock minus ours lies between `least` and `most`."""

    least: int
    most: int
    measured_at: int

    @property
    def estimate(self) -> int:
        return (self.least + self.most) // 2


class NodeClock:
    def __init__(self, host: Host, max_offset_ns: int, floor: int) -> None:
        self.monotonic = host.monotonic_ns
        self.max_offset_ns = max_offset_ns
        self._tolerance_ns = CEILING_LEASE_NS + 2 * max_offset_ns + _COUNTER_SLACK_NS
        """The most that skew and a restart can put between the hybrid clock and the wall clock."""
        # A jump is held back only if it is so large that `adopt` can tell when a peer, even a slow
        # one, does not hold it back. Otherwise this clock would trail that peer's for a minute.
        self._wall = WallClock(host, self._tolerance_ns + 2 * max_offset_ns)
        self._peers: Collection[int] = ()
        self._highest_physical = floor
        self.hybrid = HybridClock(self._physical, floor)
        self.now = self.hybrid.now
        self.offsets: dict[int, Offset] = {}
        self._vouchers: dict[int, int] = {}  # a peer's wall clock at most, less our monotonic one
        self._best_voucher = -(1 << 64)
        self._vouched = asyncio.Event()

    @property
    def is_alone(self) -> bool:
        return not self._peers

    def wall(self) -> int:
        return self._wall.read(self._highest_physical)

    @property
    def jump_ns(self) -> int:
        """The jump of the wall clock that the last `wall()` has held back."""
        return self._wall.jump_ns

    def ahead_ns(self) -> int:
        """How far the cluster's time is ahead of the wall clock. Zero if skew explains it."""
        ahead = self.now() - self._wall.raw()
        return ahead if ahead > self._tolerance_ns else 0

    async def warn_while_ahead(self) -> None:
        was_ahead = False
        while True:
            if (ahead := self.ahead_ns()) and not was_ahead:
                log.error("%s", health.time_is_ahead(ahead))
            elif was_ahead and not ahead:
                log.info("the wall clock has caught up with the cluster's time")
            was_ahead = bool(ahead)
            await asyncio.sleep(_WATCH_SECONDS)

    def set_peers(self, peers: Collection[int]) -> None:
        """The nodes that can object to this clock. One that is still joining cannot."""
        self._peers = peers
        self._vouchers = {peer: self._vouchers[peer] for peer in peers if peer in self._vouchers}

    async def wait_for_last_ceiling(self) -> None:
        """The clock starts from the stored ceiling, which may be too far ahead to tell a peer."""
        while (ahead := self._highest_physical - self.wall()) > 0:
            if ahead <= self._tolerance_ns:
                await asyncio.sleep(ahead / SECOND + 0.001)
                continue
            problem = f"the clock is {ahead / SECOND:.1f} s behind where it was in the last run"
            if self._peers:
                raise NodeError(
                    f"{problem}.\nSet it right, or wait that long, and start again. If it was "
                    f"wrong then, see {health.CLOCK_AHEAD_HELP}."
                )
            log.warning("%s; versions continue from there", problem)
            return

    async def wait_until_vouched_for(self, *, or_go_alone: bool) -> None:
        """With `or_go_alone`, the node trusts its own clock if no peer answers soon."""
        if not self._peers:
            return
        with suppress(TimeoutError):
            await asyncio.wait_for(self._vouched.wait(), _PATIENCE_SECONDS)
        if self._vouched.is_set():
            return
        if or_go_alone:
            log.warning("no other node answers, so this one's clock goes unconfirmed")
            self._best_voucher = self.wall() - self.monotonic()
        else:
            log.info(_WAITING)
            await self._vouched.wait()

    def upper_bound(self) -> int:
        """No node whose clock is within the maximum offset has a timestamp above this yet."""
        # Another node may have followed a jump already, so the raw wall clock is used.
        highest = max(self._wall.raw(), self._highest_physical)
        return highest + self.max_offset_ns + _COUNTER_SLACK_NS

    def adopt(self, timestamp: int, senders_wall: int) -> bool:
        """Take a peer's clock, unless it is from the future. Its message must then be dropped."""
        if max(timestamp, senders_wall) > self.upper_bound():
            return False
        if self.jump_ns and timestamp > self.wall() + self._tolerance_ns:
            self._wall.follow_jump()
        self.hybrid.observe(timestamp)
        return True

    async def wait_until_past(self, timestamp: int) -> None:
        """Return once every node's clock is above `timestamp`, which a node has given out."""
        target = timestamp + self.max_offset_ns + _COUNTER_SLACK_NS
        await self.wait_for(lambda: target - self._vouched_wall(), poll_seconds=1)

    async def wait_for(self, gap_ns: Callable[[], int], poll_seconds: float = 0.005) -> bool:
        """Wait until `gap_ns` is zero. False if that takes longer than healthy clocks need."""
        end = self.monotonic() + 2 * (self.max_offset_ns + 10 * _COUNTER_SLACK_NS)
        # A sleep can end early, so the clocks are read again.
        while (left := min(gap_ns(), end - self.monotonic())) > 0:
            await asyncio.sleep(min(left / SECOND + 0.001, poll_seconds))
        return gap_ns() <= 0

    def measure(self, peer: int, peers_wall: int, asked_at: int, peers_jump: int = 0) -> bool:
        """Note a reading that a peer took after `asked_at`. Returns whether the clocks agree."""
        gap, now = peers_wall - self.wall(), self.monotonic()
        offset = Offset(gap, gap + now - asked_at, now)
        voucher = peers_wall - asked_at
        if not self._agrees(offset):
            gap += peers_jump - self.jump_ns
            offset = Offset(gap, gap + now - asked_at, now)
            # A node that starts during a jump cannot see it, so it follows a peer that can.
            voucher = peers_wall - now - self.max_offset_ns
        agreed = peer not in self.offsets or self._agrees(self.offsets[peer])
        self.offsets[peer] = offset
        if self._agrees(offset):
            self._vouchers[peer] = voucher
            self._best_voucher = max(self._vouchers.values())
            self._vouched.set()
            return True
        if agreed:
            log.warning("the clock of node %d is %+d ms from ours", peer, offset.estimate // 10**6)
        self._check_against_most(now)
        return False

    def _agrees(self, offset: Offset) -> bool:
        return offset.least <= self.max_offset_ns and offset.most >= -self.max_offset_ns

    def _check_against_most(self, now: int) -> None:
        distances = [
            abs(offset.estimate)
            for peer, offset in self.offsets.items()
            if peer in self._peers
            and now - offset.measured_at < _MEASUREMENT_LIFE_NS
            and not self._agrees(offset)
        ]
        if 2 * len(distances) > len(self._peers):
            raise NodeError(
                f"this node's clock is {min(distances) // 10**6} ms or more from most of its "
                f"peers', and max_clock_offset is {self.max_offset_ns // 10**6} ms.\n"
                "Synchronise the clock (with NTP, say) and start the node again."
            )

    def _vouched_wall(self) -> int:
        wall = self.wall()
        if self._peers:
            return min(wall, self.monotonic() + self._best_voucher + self.max_offset_ns)
        return wall

    def _physical(self) -> int:
        if (wall := self._vouched_wall()) > self._highest_physical:
            self._highest_physical = wall
        return self._highest_physical
