"""One node's time as the leader of one range: its proposals, its reads, and who waits for whom.

None of this is replicated. When the term ends everything that waits here is turned away, and its
sender tries again at the next leader.

Waiting is ordered by age (wait-die). A prepare may hold locks elsewhere, so it waits only for
younger transactions and yields to older ones; no cycle can form. A command that waits claims its
keys, and younger prepares yield to the claim as they would to a lock, so it cannot starve.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.message import Message

from kvstore.protocol import protos
from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.leader.range_load import RangeLoad
from kvstore.server.ranges.retention import Retention
from kvstore.storage.entries import encode_reshape, members_of
from kvstore.tasks import Signal
from kvstore.text import quote
from kvstore.v1.stored_pb2 import Reshape
from raft import Leader
from raft.progress import Mode
from txn.clock import HybridClock
from txn.context import RequestContext
from txn.errors import Blocked, Postponed, RangeChanged, Refused
from txn.locks import Footprint, Holder, LockTable
from txn.machine.range_machine import RangeMachine
from txn.store.outcomes import identity_of
from txn.v1.commands_pb2 import Batch, Command, Forget, Prepare, Resolve, Vote
from txn.v1.data_pb2 import Failure, Write

KEEPING_UP_ENTRIES = 64

_COMMAND_FIELDS = protos.fields_by_type(Command)
_NOTHING = Footprint()
_STUCK_SECONDS = 5.0
"""A leader can have a quorum's ear and still commit nothing. Nobody waits longer for it."""
_ENTRY_BYTES = 1 << 20
_ENTRY_TIMESTAMPS = 1000


class _Proposal(NamedTuple):
    command: bytes
    """Encoded as a Batch of one, so that joining several makes a longer Batch."""
    footprint: Footprint
    timestamps: int
    ctx: RequestContext
    answer: asyncio.Future[Any]
    expires: float


class Leadership:
    def __init__(
        self,
        leader: Leader,
        machine: RangeMachine,
        range_load: RangeLoad,
        clock: HybridClock,
        wake: Callable[[], None],
    ) -> None:
        self.leader = leader
        self.machine = machine
        self.range_load = range_load
        self.since = clock.now()
        """At or above every timestamp that earlier leaders gave out."""
        self.pinned = False
        """An operator put the leader here, so placement leaves it."""
        self.progressed = Signal()
        """An entry has been applied, or the term has ended."""
        self._clock = clock
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._ended = False
        self._is_urgent = False
        """The queue holds a command that should not wait for company."""
        self._wants_entry = False
        self._queue: deque[_Proposal] = deque()
        self._proposed: dict[int, list[_Proposal]] = {}  # by log index
        self._writing: dict[int, set[bytes] | None] = {}  # likewise; None stands for any key
        self._reads: dict[tuple[int, int], tuple[asyncio.Future[bool], float]] = {}
        """By round and index, with an expiry."""
        self._claims: LockTable[Holder] = LockTable()
        self._releases: dict[bytes, Signal] = {}

    async def submit(self, command: Message, ctx: RequestContext) -> Any:
        """Put a command through the log, again if it meets a lock, and return its answer."""
        claim, footprint = None, _footprint_of(command)
        self.range_load.note([*footprint.writes])
        try:
            while True:
                if self.machine.frozen:
                    raise RangeChanged
                try:
                    if self.machine.locks.holders or self._claims.holders:
                        self._look_ahead(command, footprint)
                    answer = await self._propose(command, footprint, ctx)
                    if isinstance(answer, Exception):
                        raise answer
                    return answer
                except Postponed:
                    pass
                except Blocked as blocked:
                    if isinstance(command, Prepare) and _is_older(blocked, command):
                        return Vote(yielded_to=blocked.holder)
                    claim = claim or self._claim(command, footprint)
                    await self.await_release(blocked.holder, ctx)
        finally:
            if claim is not None:
                self._claims.release(claim.id)
                self._notify(claim.id)

    async def reshape(self, reshape: Reshape) -> None:
        """Propose it at once, and return when it has been applied."""
        reshape.stamp = self._clock.reserve(1)
        index = self.leader.change_members(members_of(reshape.range), encode_reshape(reshape))
        # A read that comes now is above the stamp, which is all that the keys' next owner knows of.
        self._writing[index] = None
        await self._confirm(index)

    def keeps_up(self, node: int) -> bool:
        progress = self.leader.followers.get(node)
        return (
            progress is not None
            and self.leader.hears(node)
            and progress.mode is Mode.STREAMING
            and progress.match >= max(1, self.leader.commit - KEEPING_UP_ENTRIES)
        )

    def mark_time(self) -> None:
        """Have an entry made even if there is no command for it. Horizons and expiries need one."""
        self._wants_entry = self._is_urgent = True
        self._wake()

    async def await_entry(self, ctx: RequestContext) -> None:
        """Have an entry made, and return when it or another has been applied."""
        if ctx.seconds_left < -_STUCK_SECONDS:
            raise Refused(Failure.UNAVAILABLE, "expired keys are still being deleted")
        if not self._writing:
            self.mark_time()
        await self.progressed.wait(0.1)
        self.check_serving()

    def check_serving(self) -> None:
        if self._ended:
            raise NotLeader
        if self.machine.frozen:
            raise RangeChanged  # its left neighbour may have absorbed it, and taken writes since

    def last_write_to(self, keys: list[bytes] | None) -> int:
        """The index of the last entry in flight that may write one of `keys`, or any key."""
        for index, written in reversed(self._writing.items()):
            if keys is None or written is None or not written.isdisjoint(keys):
                return index
        return 0

    async def confirm_read(self, also_applied: int = 0) -> None:
        """Return once a quorum has confirmed this leader, and all committed writes are applied."""
        await self._confirm(also_applied)
        self.check_serving()

    async def _confirm(self, also_applied: int) -> None:
        round, index = self.leader.begin_read()
        ticket = (round, max(index, also_applied))
        if ticket not in self._reads:
            self._reads[ticket] = self._loop.create_future(), self._expiry()
            self._wake()
        if not await self._reads[ticket][0]:
            raise NotLeader

    async def await_release(self, holder: bytes, ctx: RequestContext) -> None:
        while not self._ended and (
            holder in self.machine.locks.holders or holder in self._claims.holders
        ):
            if ctx.seconds_left <= 0:
                raise Refused(Failure.UNAVAILABLE, f"{self._name_of(holder)} holds a lock")
            self._wake()  # what would release it may be waiting for company
            await self._releases.setdefault(holder, Signal()).wait(ctx.seconds_left + 0.001)
        if self._ended:
            raise NotLeader

    def flush(self, retention: Retention) -> None:
        """Turn the waiting commands into one log entry."""
        is_due = self._wants_entry or (self._queue and (self._is_urgent or self._releases))
        if not is_due or self.leader.handing_over:
            return
        proposals: list[_Proposal] = []
        size = timestamps = 0
        while self._queue and size < _ENTRY_BYTES and timestamps < _ENTRY_TIMESTAMPS:
            proposals.append(self._queue.popleft())
            size += len(proposals[-1].command)
            timestamps += proposals[-1].timestamps
        # The first is left free for the keys that expire ahead of the entry's commands.
        stamp = self._clock.reserve(1 + max(1, timestamps)) + 1
        header = Batch(
            stamp=stamp,
            history_horizon=retention.history_horizon(stamp),
            outcome_horizon=retention.outcome_horizon(stamp),
        )
        data = b"".join([header.SerializeToString(), *[p.command for p in proposals]])
        index = self.leader.propose(data)
        self._proposed[index] = proposals
        self._writing[index] = _keys_written([p.footprint for p in proposals])
        self._is_urgent = self._wants_entry = False
        if self._queue:
            self._hurry()

    def on_applied(self, index: int, answers: list[Message | Exception]) -> None:
        self._writing.pop(index, None)
        self.progressed.notify()
        if proposals := self._proposed.pop(index, None):
            for proposal, answer in zip(proposals, answers, strict=True):
                if not proposal.answer.done():
                    proposal.answer.set_result(answer)

    def on_progress(self, applied: int, released: list[bytes]) -> None:
        for holder in released:
            self._notify(holder)
        round = self.leader.confirmed_round
        for ticket in [t for t in self._reads if t[0] <= round and t[1] <= applied]:
            if not (confirmed := self._reads.pop(ticket)[0]).done():
                confirmed.set_result(True)

    @property
    def is_idle(self) -> bool:
        return not (self._queue or self._proposed or self._reads)

    def tick(self) -> None:
        self._is_urgent = bool(self._queue)
        self._turn_away_expired(self._loop.time())

    def _turn_away_expired(self, now: float) -> None:
        for proposal in (proposal for entry in self._proposed.values() for proposal in entry):
            if proposal.expires > now:
                break
            if not proposal.answer.done():
                proposal.ctx.in_doubt = True  # it may yet be committed
                proposal.answer.set_result(NotLeader())
        while self._queue and self._queue[0].expires <= now:
            if not (answer := self._queue.popleft().answer).done():
                answer.set_result(NotLeader())
        for ticket in [ticket for ticket, (_, expires) in self._reads.items() if expires <= now]:
            if not (confirmed := self._reads.pop(ticket)[0]).done():
                confirmed.set_result(False)

    def end(self) -> None:
        self._ended = True
        self.progressed.notify()
        self._turn_away_expired(math.inf)
        for release in self._releases.values():
            release.notify()

    def _name_of(self, holder: bytes) -> str:
        """One that merely waits is not to blame, if it waits for an XA transaction."""
        parts = list(self.machine.locks.holders.get(holder, ()))
        for claim in self._claims.holders.get(holder, ()):
            parts += self.machine.locks.conflicts(claim.footprint)
        for part in parts:
            if part.is_external:
                return f"the prepared transaction {quote(part.anchor[1:])} (see `kvctl xa list`)"
        return f"transaction {holder.hex()}"

    def _expiry(self) -> float:
        return self._loop.time() + _STUCK_SECONDS

    def _propose(
        self, command: Message, footprint: Footprint, ctx: RequestContext
    ) -> asyncio.Future[Any]:
        if self._ended:
            raise NotLeader
        batch = Batch()
        getattr(batch.commands.add(), _COMMAND_FIELDS[type(command)]).CopyFrom(command)
        answer, data = self._loop.create_future(), batch.SerializeToString()
        timestamps = 1 + _members_of(command)
        self._queue.append(_Proposal(data, footprint, timestamps, ctx, answer, self._expiry()))
        if self.leader.is_resting or self._releases or not _can_wait(command):
            self._hurry()
        return answer

    def _hurry(self) -> None:
        if not self._is_urgent:
            self._is_urgent = True
            self._wake()

    def _look_ahead(self, command: Message, footprint: Footprint) -> None:
        """Raise Blocked now for a command that would only find that out in the log."""
        if isinstance(command, Write) and not _members_of(command):
            self.machine.check_locks(footprint)
        elif isinstance(command, Prepare) and command.txn.id not in self.machine.locks.holders:
            for claim in self._claims.conflicts(footprint):
                if _is_older(blocked := Blocked(claim.id, claim.age), command):
                    raise blocked
            if not _members_of(command):
                self.machine.check_locks(footprint)

    def _claim(self, command: Message, footprint: Footprint) -> Holder | None:
        if isinstance(command, Write):
            id, age = identity_of(command), command.age or command.issued_at
        elif isinstance(command, Prepare):
            id, age = command.txn.id, command.txn.age
        else:
            return None
        claim = Holder(id, age, footprint, self.machine.span)
        self._claims.acquire(claim)
        return claim

    def _notify(self, holder: bytes) -> None:
        if release := self._releases.pop(holder, None):
            release.notify()


def _footprint_of(command: Message) -> Footprint:
    if isinstance(command, Prepare):
        return Footprint.of(command.write)
    return Footprint.of(command) if isinstance(command, Write) else _NOTHING


def _can_wait(command: Message) -> bool:
    """For the next entry or tick. Bundles come from busy clients, so an entry is on its way."""
    return isinstance(command, Forget) or (isinstance(command, Resolve) and bool(command.versions))


def _members_of(command: Message) -> int:
    """Zero unless it carries a bundle."""
    write = command.write if isinstance(command, Prepare) else command
    return (write.bundle.size or len(write.bundle.keys)) if isinstance(write, Write) else 0


def _keys_written(footprints: list[Footprint]) -> set[bytes] | None:
    if any(footprint.write_spans for footprint in footprints):
        return None
    return set[bytes]().union(*[footprint.writes for footprint in footprints])


def _is_older(blocked: Blocked, prepare: Prepare) -> bool:
    return (blocked.age, blocked.holder) < (prepare.txn.age, prepare.txn.id)
