"""One range on one node: a Raft member, and the state machine that its log feeds."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random

from kvstore.server.leadership import Leadership, Retention
from kvstore.storage.checksum import Corrupt
from kvstore.storage.directory import DataDirectory
from kvstore.storage.log import entry_id_message, entry_id_of
from kvstore.v1.stored_pb2 import ReplicaState
from raft import EntryId, Leader, Membership, Message, Raft, Settings, Work
from raft.candidate import Candidate
from txn.clock import HybridClock
from txn.machine import RangeMachine
from txn.v1.commands_pb2 import Batch

SETTINGS = Settings()
_APPLY_BYTES_PER_TURN = SETTINGS.max_inflight_bytes
_MAX_UNAPPLIED_BYTES = 2 * SETTINGS.max_inflight_bytes
_ENTRY_OVERHEAD_BYTES = 64
_CATCH_UP_LOG_BYTES = 512 << 20
"""How much more log a leader keeps for a follower that is alive and behind."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Surroundings:
    """What all of a node's replicas share."""

    node: int
    directory: DataDirectory
    clock: HybridClock
    random: Random
    retention: Retention
    log_retention_bytes: int
    on_work: Callable[["Replica"], None]
    on_leader_change: Callable[["Replica"], None]


class Replica:
    def __init__(self, state: ReplicaState, around: Surroundings) -> None:
        self._around = around
        self.id = state.range.id
        self.leadership: Leadership | None = None
        self.installing = False
        """A snapshot is replacing the keys, so nothing may be applied or saved."""
        self._known_leader: tuple[int | None, int] = (None, 0)
        self._applied_bytes = 0
        self._marks: deque[tuple[int, int]] = deque()  # checkpointed index, and bytes until then
        self._eager_ticks = SETTINGS.election_ticks if state.range.replicas[0] == around.node else 0

        hard, raft_log = around.directory.log.load(self.id)
        if state.applied.position < raft_log.base.position:
            raise Corrupt(f"the state of range {self.id} is older than the start of its log")
        members = Membership(frozenset(state.range.replicas))
        self.raft = Raft(
            around.node, members, raft_log, hard.term, hard.vote, SETTINGS, around.random
        )
        self.restore(state)

    def restore(self, state: ReplicaState) -> None:
        """Continue from a checkpoint or an installed snapshot."""
        self.descriptor = state.range
        self.machine = RangeMachine(self._around.directory.state.tables, state.machine)
        self.applied = self._saved = entry_id_of(state.applied)
        self.installing = False
        self._around.clock.observe(self.machine.clock)
        self._marks = deque([(self.applied.position, self._applied_bytes)])
        self.raft.restore(self.applied)
        self._after_input()

    def step(self, message: Message) -> None:
        self.raft.step(message)
        self._after_input()

    def tick(self) -> None:
        self.raft.tick()
        if self.leadership is not None:
            self.leadership.tick()
        if self._eager_ticks:
            # Each range's first replica stands at once, which spreads the first leaders.
            self._eager_ticks -= 1
            if self.raft.leader_id is None and not isinstance(self.raft.role, Candidate):
                self.raft.campaign()
        self._after_input()

    def suspect(self, node: int) -> None:
        self.raft.suspect(node)
        self._after_input()

    def step_down(self) -> None:
        self.raft.step_down()
        self._after_input()

    def take_work(self) -> Work:
        if self.leadership is not None and self.raft.log.tail_bytes < _MAX_UNAPPLIED_BYTES:
            self.leadership.flush(self._around.retention)
        return self.raft.take_work()

    def apply(self) -> None:
        if self.installing:
            return
        for entry in self.raft.take_committed(_APPLY_BYTES_PER_TURN):
            answers = self.machine.apply(Batch.FromString(entry.data))
            self.applied = EntryId(entry.term, entry.index)
            self._applied_bytes += len(entry.data) + _ENTRY_OVERHEAD_BYTES
            self._around.clock.observe(self.machine.clock)
            if self.leadership is not None:
                self.leadership.on_applied(entry.index, answers)
        released = self.machine.take_released()
        if self.leadership is not None:
            self.leadership.on_progress(self.applied.position, released)
        if self.raft.log.can_apply:
            self._around.on_work(self)

    @property
    def has_backlog(self) -> bool:
        return self.raft.log.tail_bytes > _APPLY_BYTES_PER_TURN // 8

    def save(self) -> tuple[int, int] | None:
        """Put the applied index beside the data, for a checkpoint. Returns a mark for `cut_log`."""
        if self.installing or self._saved == self.applied:
            return None
        state = ReplicaState(
            range=self.descriptor,
            applied=entry_id_message(self.applied),
            machine=self.machine.save(),
        )
        self._around.directory.state["replicas"].put(self.id.to_bytes(8), state.SerializeToString())
        self._saved = self.applied
        return self.applied.position, self._applied_bytes

    def cut_log(self, mark: tuple[int, int]) -> None:
        """The state up to `mark` is on disk. Drop what lies more than the retention before it."""
        keep = self._around.log_retention_bytes
        if not self._marks or mark[1] - self._marks[-1][1] >= keep // 16:
            self._marks.append(mark)
        while self._marks:
            index, age = self._marks[0][0], mark[1] - self._marks[0][1]
            if age < keep + (_CATCH_UP_LOG_BYTES if self._is_wanted(index) else 0):
                return
            self._marks.popleft()
            self.raft.log.compact(index)
            self._around.on_work(self)

    def _is_wanted(self, index: int) -> bool:
        role = self.raft.role
        return isinstance(role, Leader) and any(
            progress.match < index and role.hears(id) for id, progress in role.followers.items()
        )

    def _after_input(self) -> None:
        around, role = self._around, self.raft.role
        around.on_work(self)
        if self._known_leader == (self.raft.leader_id, self.raft.term):
            return
        self._known_leader = self.raft.leader_id, self.raft.term
        if self.leadership is not None:
            self.leadership.end()
            self.leadership = None
            log.info("no longer leading range %d", self.id)
        if isinstance(role, Leader):
            wake = partial(around.on_work, self)
            self.leadership = Leadership(role, self.machine, around.clock, wake)
            log.info("leading range %d in term %d", self.id, self.raft.term)
        around.on_leader_change(self)
