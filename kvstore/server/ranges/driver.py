"""The one loop that moves all of a node's replicas.

Each cycle takes whatever has arrived, makes at most one entry per range, sends the leaders'
messages, writes one log transaction, and then sends what had to wait for it. While a cycle waits
for the disk, the next one's work gathers. Replicas that are asleep get no ticks, and cost nothing.
"""

import asyncio
import logging
from collections.abc import Callable, Collection

from kvstore.server.peers.clock import CEILING_LEASE_NS, NodeClock
from kvstore.server.peers.peers import Peers
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.storage.directory import DataDirectory
from kvstore.storage.disk import DiskFull
from raft import Message, Work
from raft.messages import Append, Heartbeat, RequestPreVote, RequestVote, TimeoutNow

TICK_SECONDS = 0.05
_STALLED_AFTER_TICKS = 60
_SETTLING_PASSES = 3
"""A cycle first yields this often, as a request passes a few tasks on its way to log or link."""

log = logging.getLogger(__name__)


class Driver:
    def __init__(
        self,
        replicas: Replicas,
        directory: DataDirectory,
        clock: NodeClock,
        peers: Peers,
        checkpoints: Checkpoints,
        send_snapshot: Callable[[Replica, int], None],
    ) -> None:
        self._replicas = replicas
        self._log = directory.log
        self._disk = directory.disk
        self._clock = clock
        self._peers = peers
        self._checkpoints = checkpoints
        self._send_snapshot = send_snapshot
        self._pending: dict[Replica, None] = {}
        self._awake: dict[Replica, None] = {}
        self._emptying: list[tuple[Collection[int], asyncio.Event]] = []
        self._wanted = asyncio.Event()
        self._ticks_in_cycle = _STALLED_AFTER_TICKS  # nothing moves until the first cycle
        self._has_ticked = False
        self.leaving = False
        """The node is about to stop, so it seeks no leadership."""

    @property
    def disk_is_full(self) -> bool:
        return self._peers.disk_is_full

    def wake(self) -> None:
        self._wanted.set()

    def on_work(self, replica: Replica) -> None:
        self._pending[replica] = self._awake[replica] = None
        self._wanted.set()

    def on_message(self, range_id: int, message: Message) -> None:
        if self._is_stalled or (self.leaving and isinstance(message, TimeoutNow)):
            return
        if replica := self._replicas.get(range_id):
            replica.step(message)
            # A follower applies a split or merge at once, as neighbouring ranges wait for it.
            if replica.leadership is not None or replica.raft.log.has_unapplied_change:
                replica.apply()
        elif isinstance(message, Append | Heartbeat | RequestPreVote | RequestVote):
            self._peers.report_missing(message.sender, range_id)

    def on_node_up(self, node: int) -> None:
        for replica, leadership in self._replicas.led():
            if node in leadership.leader.followers:
                replica.wake()

    def on_node_down(self, node: int) -> None:
        for replica in self._replicas.values():
            if replica.raft.leader_id == node:
                replica.suspect(node)
            elif replica.leadership is not None and node in replica.raft.log.members.voters:
                replica.wake()  # it may have lost its quorum

    async def empty_logs(self, range_ids: Collection[int]) -> None:
        """It is done in a cycle, so that it comes after each of these replicas' last write."""
        self._emptying.append((range_ids, done := asyncio.Event()))
        self._wanted.set()
        await done.wait()

    async def run(self) -> None:
        self._wanted.set()
        while True:
            await self._wanted.wait()
            for _ in range(_SETTLING_PASSES):
                await asyncio.sleep(0)
            self._wanted.clear()
            await self._cycle()
            self._ticks_in_cycle, self._peers.disk_is_stalled = 0, False

    async def tick(self) -> None:
        while True:
            self._look_at_disk()
            self._wanted.set()
            self._ticks_in_cycle += 1
            self._has_ticked = True
            if self._ticks_in_cycle == _STALLED_AFTER_TICKS:
                log.warning("the disk is not keeping up; standing aside until it does")
                self._peers.disk_is_stalled = True
                for replica in self._replicas.values():
                    replica.step_down()
            elif not self._is_stalled:
                awake, self._awake = self._awake, {}
                for replica in awake:
                    if not (replica.is_retired or replica.is_asleep):
                        self._tick(replica)
            await asyncio.sleep(TICK_SECONDS)

    def _tick(self, replica: Replica) -> None:
        if replica.leadership is not None or not self.leaving:
            replica.tick()

    @property
    def _is_stalled(self) -> bool:
        return self._ticks_in_cycle >= _STALLED_AFTER_TICKS

    async def _cycle(self) -> None:
        pending, self._pending = self._pending, {}
        is_tick, self._has_ticked = self._has_ticked, False
        works = [(replica, replica.take_work()) for replica in pending if not replica.is_retired]
        emptying, self._emptying = self._emptying, []
        now = self._clock.now()
        if now > self._log.clock_ceiling or self._log.has_unsaved_metadata:
            # This cycle may confirm reads up to `now`. Writes after a restart must land above them.
            await self._sync([], now)

        for replica, work in works:
            self._peers.send_raft(replica.id, work.send_now)
            for node in work.snapshots_wanted:
                self._send_snapshot(replica, node)
        self._peers.flush()

        to_write = [(replica.id, work) for replica, work in works if work.hard_state is not None]
        for range_ids, _ in emptying:
            to_write += [(id, job) for id in sorted(range_ids) if (job := self._log.emptying(id))]
        if to_write or self._ceiling_is_near(now):
            if any(work.send_now for _, work in works):
                await asyncio.sleep(0)  # lets those messages leave, since a sync may block the loop
            await self._sync(to_write, now)
        for _, done in emptying:
            done.set()
        for replica, work in works:
            replica.raft.synced(work)
            self._peers.send_raft(replica.id, work.send_after_sync)
            # Nobody waits for a follower, and applying is cheaper in bulk.
            if replica.leadership is not None or is_tick or replica.has_backlog:
                replica.apply()
        await self._checkpoints.limit_memory()

    def _ceiling_is_near(self, now: int) -> bool:
        return self._log.clock_ceiling - now < CEILING_LEASE_NS // 2

    async def _sync(self, works: list[tuple[int, Work]], now: int) -> None:
        while True:
            try:
                ceiling = now + CEILING_LEASE_NS if self._ceiling_is_near(now) else 0
                began = self._clock.monotonic()
                await self._log.write(works, ceiling)
                return self._replicas.env.metrics.syncs.observe(self._clock.monotonic() - began)
            except DiskFull:
                await asyncio.sleep(TICK_SECONDS)

    def _look_at_disk(self) -> None:
        if self._disk.is_full() != self.disk_is_full:
            self._peers.disk_is_full = not self.disk_is_full
            if self.disk_is_full:
                log.error(
                    "the disk is full; this node leads only what no other can, until it has room"
                )
            else:
                log.info("the disk has room again")
