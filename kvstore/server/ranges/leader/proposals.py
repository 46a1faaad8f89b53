"""The commands that a leader has taken on, from its queue to the log, until they are applied."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.message import Message

from kvstore.protocol import protos
from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.retention import Retention
from raft import Leader
from txn.clock import HybridClock
from txn.context import RequestContext
from txn.locks import Footprint
from txn.v1.commands_pb2 import Batch, Command, Forget, Prepare, Resolve
from txn.v1.data_pb2 import Write

_COMMAND_FIELDS = protos.fields_by_type(Command)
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


class Proposals:
    def __init__(self, leader: Leader, clock: HybridClock, wake: Callable[[], None]) -> None:
        self._leader = leader
        self._clock = clock
        self._wake = wake
        self._is_urgent = False
        """The queue holds a command that should not wait for others to share its entry."""
        self._wants_entry = False
        self._queue: deque[_Proposal] = deque()
        self._proposed: dict[int, list[_Proposal]] = {}  # by log index
        self.writing: dict[int, set[bytes] | None] = {}
        """The keys that each entry in flight may write, by its index. None stands for any key."""

    @property
    def is_empty(self) -> bool:
        return not (self._queue or self._proposed)

    def add(
        self, command: Message, footprint: Footprint, ctx: RequestContext, expires: float
    ) -> asyncio.Future[Any]:
        batch = Batch()
        getattr(batch.commands.add(), _COMMAND_FIELDS[type(command)]).CopyFrom(command)
        answer, data = asyncio.get_running_loop().create_future(), batch.SerializeToString()
        timestamps = 1 + bundle_size(command)
        self._queue.append(_Proposal(data, footprint, timestamps, ctx, answer, expires))
        if self._leader.is_quiescent or not _can_wait(command):
            self.hurry()
        return answer

    def hurry(self) -> None:
        if not self._is_urgent:
            self._is_urgent = True
            self._wake()

    def request_entry(self) -> None:
        """Have an entry made even if there is no command for it. Horizons and expiries need one."""
        self._wants_entry = self._is_urgent = True
        self._wake()

    def last_write_to(self, keys: list[bytes] | None) -> int:
        """The index of the last entry in flight that may write one of `keys`, or any key."""
        for index, written in reversed(self.writing.items()):
            if keys is None or written is None or not written.isdisjoint(keys):
                return index
        return 0

    def flush(self, retention: Retention, *, is_awaited: bool) -> None:
        """Make one log entry of the queued commands, if they are urgent or `is_awaited`."""
        is_due = self._wants_entry or (self._queue and (self._is_urgent or is_awaited))
        if not is_due or self._leader.handing_over:
            return
        proposals: list[_Proposal] = []
        size = timestamps = 0
        while self._queue and size < _ENTRY_BYTES and timestamps < _ENTRY_TIMESTAMPS:
            proposals.append(self._queue.popleft())
            size += len(proposals[-1].command)
            timestamps += proposals[-1].timestamps
        # The first timestamp is left free for the keys that expire ahead of the entry's commands.
        stamp = self._clock.reserve(1 + max(1, timestamps)) + 1
        header = Batch(
            stamp=stamp,
            history_horizon=retention.history_horizon(stamp),
            outcome_horizon=retention.outcome_horizon(stamp),
        )
        data = b"".join([header.SerializeToString(), *[p.command for p in proposals]])
        index = self._leader.propose(data)
        self._proposed[index] = proposals
        self.writing[index] = _keys_written([p.footprint for p in proposals])
        self._is_urgent = self._wants_entry = False
        if self._queue:
            self.hurry()

    def on_applied(self, index: int, answers: list[Message | Exception]) -> None:
        self.writing.pop(index, None)
        if proposals := self._proposed.pop(index, None):
            for proposal, answer in zip(proposals, answers, strict=True):
                if not proposal.answer.done():
                    proposal.answer.set_result(answer)

    def tick(self, now: float) -> None:
        """What is queued has waited long enough now, and what has expired is refused."""
        self._is_urgent = bool(self._queue)
        for proposal in (proposal for entry in self._proposed.values() for proposal in entry):
            if proposal.expires > now:
                break
            if not proposal.answer.done():
                proposal.ctx.in_doubt = True  # it may yet be committed
                proposal.answer.set_result(NotLeader())
        while self._queue and self._queue[0].expires <= now:
            if not (answer := self._queue.popleft().answer).done():
                answer.set_result(NotLeader())


def bundle_size(command: Message) -> int:
    """Zero unless the command carries a bundle."""
    write = command.write if isinstance(command, Prepare) else command
    return (write.bundle.size or len(write.bundle.keys)) if isinstance(write, Write) else 0


def _can_wait(command: Message) -> bool:
    """Clean-up may wait for the next entry or tick. After a bundle, an entry will soon follow."""
    return isinstance(command, Forget) or (isinstance(command, Resolve) and bool(command.versions))


def _keys_written(footprints: list[Footprint]) -> set[bytes] | None:
    if any(footprint.write_spans for footprint in footprints):
        return None
    return set[bytes]().union(*[footprint.writes for footprint in footprints])
