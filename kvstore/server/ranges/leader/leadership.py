"""One node's time as the leader of one range.

None of this is replicated. When the term ends, every request that waits here gets NotLeader, and
its sender tries again at the next leader.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from google.protobuf.message import Message

from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.leader.lock_waits import LockWaits, must_yield
from kvstore.server.ranges.leader.proposals import Proposals
from kvstore.server.ranges.leader.range_load import RangeLoad
from kvstore.server.ranges.leader.read_rounds import ReadRounds
from kvstore.server.ranges.retention import Retention
from kvstore.storage.entries import encode_reshape, members_of
from kvstore.tasks import Signal
from kvstore.v1.stored_pb2 import Reshape
from raft import Leader
from raft.progress import Mode
from txn import reads
from txn.clock import HybridClock
from txn.context import RequestContext
from txn.errors import Blocked, Overdue, Postponed, RangeChanged, unavailable
from txn.locks import Footprint
from txn.machine.range_machine import RangeMachine
from txn.v1.commands_pb2 import Prepare, Vote
from txn.v1.data_pb2 import Write

T = TypeVar("T")

KEEPING_UP_ENTRIES = 64

_NOTHING = Footprint()
_STUCK_SECONDS = 5.0
"""A leader can hear from a quorum and still commit nothing. No request waits longer for it."""


class Leadership:
    def __init__(
        self,
        leader: Leader,
        machine: RangeMachine,
        range_load: RangeLoad,
        clock: HybridClock,
        retention: Retention,
        wake: Callable[[], None],
    ) -> None:
        self.leader = leader
        self.machine = machine
        self.range_load = range_load
        self.proposals = Proposals(leader, clock, wake)
        self.lock_waits = LockWaits(machine, wake)
        self._reads = ReadRounds(leader, wake)
        self.since = clock.now()
        """At or above every timestamp that earlier leaders gave out."""
        self.pinned = False
        """An operator put the leader here, so placement leaves it."""
        self.progressed = Signal()
        """An entry has been applied, or the term has ended."""
        self._clock = clock
        self._retention = retention
        self._now = asyncio.get_running_loop().time
        self._ended = False

    async def submit(self, command: Message, ctx: RequestContext) -> Any:
        """Put a command through the log, again if it meets a lock, and return its answer."""
        claim, footprint = None, _footprint_of(command)
        self.range_load.note([*footprint.writes])
        try:
            while True:
                if self.machine.frozen:
                    raise RangeChanged
                try:
                    self.lock_waits.check(command, footprint)
                    if self._ended:
                        raise NotLeader
                    applied = self.proposals.add(command, footprint, ctx, self._expiry())
                    if self.lock_waits.awaited:
                        self.proposals.hurry()  # it may release a lock
                    if isinstance(answer := await applied, Exception):
                        raise answer
                    return answer
                except Postponed:
                    pass
                except Blocked as blocked:
                    if isinstance(command, Prepare) and must_yield(command, blocked):
                        return Vote(yielded_to=blocked.holder)
                    claim = claim or self.lock_waits.claim(command, footprint)
                    await self.lock_waits.await_release(blocked.holder, ctx)
        finally:
            if claim is not None:
                self.lock_waits.drop(claim)

    async def reshape(self, reshape: Reshape) -> None:
        """Propose it at once, and return when it has been applied."""
        reshape.stamp = self._clock.reserve(1)
        index = self.leader.change_members(members_of(reshape.range), encode_reshape(reshape))
        # The keys' next owner will know only of the stamp, so a read above it must wait.
        self.proposals.writing[index] = None
        await self._reads.confirm(index, self._expiry())

    async def confirm_read(self, also_applied: int = 0) -> None:
        """Return once a quorum has confirmed this leader, and all committed writes are applied."""
        await self._reads.confirm(also_applied, self._expiry())
        self.check_serving()

    def confirm_read_at(self, at: int, keys: list[bytes] | None = None) -> Awaitable[None]:
        """Later writes are stamped above `at`, and the round tells every possible successor so."""
        self._clock.observe(at)
        self._retention.check_kept(at, self._clock.now())
        return self.confirm_read(self.proposals.last_write_to(keys))

    async def read_unblocked(self, at: int, ctx: RequestContext, read: Callable[[], T]) -> T:
        """Call `read` until neither a lock nor a key that should have expired is in its way."""
        while True:
            try:
                reads.check_not_overdue(self.machine, at)
                return read()
            except Blocked as blocked:
                await self.lock_waits.await_release(blocked.holder, ctx)
            except Overdue:
                await self.await_entry(ctx)

    async def await_entry(self, ctx: RequestContext) -> None:
        """Have an entry made, and return when it or another has been applied."""
        if ctx.seconds_left < -_STUCK_SECONDS:
            raise unavailable("expired keys are still being deleted")
        if not self.proposals.writing:
            self.proposals.request_entry()
        await self.progressed.wait(0.1)
        self.check_serving()

    def check_serving(self) -> None:
        if self._ended:
            raise NotLeader
        if self.machine.frozen:
            raise RangeChanged  # its left neighbour may have absorbed it, and taken writes since

    def keeps_up(self, node: int) -> bool:
        progress = self.leader.followers.get(node)
        return (
            progress is not None
            and self.leader.hears(node)
            and progress.mode is Mode.STREAMING
            and not self.leader.needs_snapshot(node)  # none can cross a broken link
            and progress.match >= max(1, self.leader.commit - KEEPING_UP_ENTRIES)
        )

    @property
    def is_idle(self) -> bool:
        return self.proposals.is_empty and not self._reads.waiting

    def flush(self) -> None:
        self.proposals.flush(self._retention, is_awaited=bool(self.lock_waits.awaited))

    def on_applied(self, index: int, answers: list[Message | Exception]) -> None:
        self.progressed.notify()
        self.proposals.on_applied(index, answers)

    def on_progress(self, applied: int, released: list[bytes]) -> None:
        for holder in released:
            self.lock_waits.on_released(holder)
        self._reads.on_progress(applied)

    def tick(self) -> None:
        self.proposals.tick(now := self._now())
        self._reads.tick(now)

    def end(self) -> None:
        self._ended = True
        self.progressed.notify()
        self.proposals.tick(math.inf)
        self._reads.tick(math.inf)
        self.lock_waits.end()

    def _expiry(self) -> float:
        return self._now() + _STUCK_SECONDS


def _footprint_of(command: Message) -> Footprint:
    if isinstance(command, Prepare):
        return Footprint.of(command.write)
    return Footprint.of(command) if isinstance(command, Write) else _NOTHING
