"""One range on one node: a Raft member, and the state machine that its log feeds."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random

from kvstore.config import Config
from kvstore.protocol import protos
from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.leader.range_load import RangeLoad
from kvstore.server.ranges.retention import Retention
from kvstore.storage.checksum import Corrupt
from kvstore.storage.directory import DataDirectory
from kvstore.storage.entries import decode_reshape, members_of
from kvstore.storage.log import entry_id_message, entry_id_of
from kvstore.v1.peer_pb2 import RangeInfo
from kvstore.v1.stored_pb2 import RangeDescriptor, ReplicaState, Reshape
from raft import EntryId, Leader, Message, Raft, Settings, Work
from raft.election import Candidate
from raft.messages import Append
from txn.clock import HybridClock
from txn.machine.range_machine import RangeMachine
from txn.spans import Span
from txn.v1.commands_pb2 import Batch, MachineState

SETTINGS = Settings()
_APPLY_BYTES_PER_CYCLE = SETTINGS.max_inflight_bytes
_MAX_UNAPPLIED_BYTES = 2 * SETTINGS.max_inflight_bytes
_ENTRY_OVERHEAD_BYTES = 64
_CATCH_UP_LOG_BYTES = 512 << 20
"""How much more log a leader keeps for a follower that is alive and behind."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReplicaEnvironment:
    """What all of a node's replicas share."""

    node: int
    config: Config
    directory: DataDirectory
    route_table: RouteTable
    clock: HybridClock
    random: Random
    retention: Retention
    metrics: NodeMetrics
    is_up: Callable[[int], bool]
    on_work: Callable[["Replica"], None]
    on_range_info: Callable[["Replica"], None]
    """Its leader or its descriptor has changed."""


OnReshape = Callable[["Replica", Reshape], MachineState]
"""Makes or absorbs the neighbour in a split or merge, and returns the replica's new state."""


class Replica:
    def __init__(self, state: ReplicaState, env: ReplicaEnvironment, on_reshape: OnReshape) -> None:
        self._env = env
        self._on_reshape = on_reshape
        self.id = state.range.id
        self.leadership: Leadership | None = None
        self.installing = False
        """A snapshot is replacing the keys, so nothing may be applied or saved."""
        self.paused = False
        """Nothing may be applied, because a range that it may absorb is installing."""
        self.is_retired = False
        self.promised = 0
        """No entry after those applied is stamped at or below this."""
        self.sending: dict[int, int] = {}
        """By node, the bytes sent of each snapshot that is due or under way."""
        self._known_leader: tuple[int | None, int] = (None, 0)
        self._applied_bytes = 0
        self._cut_bytes = -env.config.log_retention  # what the last run may have left
        self._marks: deque[tuple[int, int]] = deque()  # checkpointed index, and bytes until then
        self._eager_ticks = 0

        hard, raft_log = env.directory.log.load(self.id, members_of(state.range))
        if state.applied.position < raft_log.base.position:
            raise Corrupt(f"the state of range {self.id} is older than the start of its log")
        self.raft = Raft(env.node, raft_log, hard.term, hard.vote, SETTINGS, env.random)
        self.restore(state)

    def restore(self, state: ReplicaState) -> None:
        """Continue from a checkpoint or an installed snapshot."""
        self.machine = RangeMachine(self._env.directory.state.tables, state.machine)
        self.applied = self._saved = entry_id_of(state.applied)
        self.installing = False
        self._env.clock.observe(self.machine.clock)
        self._marks = deque([(self.applied.position, self._applied_bytes)])
        self.raft.restore(self.applied, members_of(state.range))
        self._describe(state.range)
        self._after_input()

    def retire(self) -> None:
        self.step_down()
        self.is_retired = True

    def campaign_now(self) -> None:
        """One replica of a range that has just started does this, to save an election timeout."""
        self._eager_ticks = SETTINGS.election_ticks
        self.raft.campaign()
        self._after_input()

    def info(self) -> RangeInfo:
        return RangeInfo(
            range=self.descriptor,
            applied=entry_id_message(self.applied),
            leader=self.raft.leader_id or 0,
            term=self.raft.term,
        )

    def step(self, message: Message) -> None:
        is_full = self.raft.log.tail_bytes > _MAX_UNAPPLIED_BYTES
        if (self.installing or self.paused) and is_full and isinstance(message, Append):
            return  # the entries would gather in memory
        self.raft.step(message)
        self._after_input()

    def tick(self) -> None:
        if self.raft.is_quiescent and not self._env.is_up(self.raft.leader_id or 0):
            self.raft.wake()
        self.raft.tick()
        if self.leadership is not None:
            self.leadership.tick()
            if self.leadership.is_idle:
                self.leadership.leader.quiesce_if_idle(self._env.is_up)
        if self._eager_ticks:
            self._eager_ticks = 0 if self.raft.leader_id else self._eager_ticks - 1
            if self._eager_ticks and not isinstance(self.raft.role, Candidate):
                self.raft.campaign()
        self._after_input()

    @property
    def is_asleep(self) -> bool:
        """It needs no ticks until something happens to it."""
        raft, leadership = self.raft, self.leadership
        return (
            raft.is_quiescent
            and not raft.log.can_apply
            and (leadership.is_idle if leadership else self._env.is_up(raft.leader_id or 0))
        )

    def wake(self) -> None:
        self.raft.wake()
        self._after_input()

    def suspect(self, node: int) -> None:
        self.raft.suspect(node)
        self._after_input()

    def step_down(self) -> None:
        self.raft.step_down()
        self._after_input()

    def take_work(self) -> Work:
        if self.leadership is not None and self.raft.log.tail_bytes < _MAX_UNAPPLIED_BYTES:
            self.leadership.flush()
        return self.raft.take_work()

    def apply(self) -> None:
        if self.installing or self.paused or self.is_retired:
            return
        for entry in self.raft.take_committed(_APPLY_BYTES_PER_CYCLE):
            self.applied = EntryId(entry.term, entry.index)
            if entry.members is None:
                answers = self.machine.apply(Batch.FromString(entry.data))
            else:
                answers = []
                self._reshape(decode_reshape(entry.data))
            self._applied_bytes += len(entry.data) + _ENTRY_OVERHEAD_BYTES
            self._env.clock.observe(self.machine.clock)
            if self.leadership is not None:
                self.leadership.on_applied(entry.index, answers)
        released = self.machine.take_released()
        if self.leadership is not None:
            self.leadership.on_progress(self.applied.position, released)
        if self.raft.log.can_apply:
            self._env.on_work(self)

    @property
    def has_backlog(self) -> bool:
        return self.raft.log.tail_bytes > _APPLY_BYTES_PER_CYCLE // 8

    def save(self) -> tuple[int, int] | None:
        """Put the applied index beside the data, for a checkpoint. Returns a mark for `cut_log`."""
        if self.installing:
            return None
        if self._saved != self.applied:
            state = ReplicaState(
                range=self.descriptor,
                applied=entry_id_message(self.applied),
                machine=self.machine.save(),
            )
            self._env.directory.state.put_replica(state)
            self._saved = self.applied
        return self.applied.position, self._applied_bytes

    def cut_log(self, mark: tuple[int, int]) -> None:
        """The state up to `mark` is on disk. Drop what lies more than the retention before it."""
        # The new members may have no quorum without one that is behind, and across a broken link
        # entries can reach it, but no snapshot.
        if self.raft.log.has_unapplied_change:
            return
        keep = self._env.config.log_retention
        if mark[1] - self._cut_bytes <= keep // 16:
            return
        if not self._marks or mark[1] - self._marks[-1][1] >= keep // 16:
            self._marks.append(mark)
        members = self.raft.log.members
        if self.is_asleep and all(map(self._env.is_up, members.voters | members.learners)):
            keep = 0  # every member has the whole log
        while self._marks:
            index, age = self._marks[0][0], mark[1] - self._marks[0][1]
            if age < keep + (_CATCH_UP_LOG_BYTES if self._is_wanted(index) else 0):
                return
            _, self._cut_bytes = self._marks.popleft()
            self.raft.log.compact(index)
            self._env.on_work(self)

    def _is_wanted(self, index: int) -> bool:
        role = self.raft.role
        return isinstance(role, Leader) and any(
            progress.match < index and self._env.is_up(id)
            for id, progress in role.followers.items()
        )

    def _reshape(self, reshape: Reshape) -> None:
        self.machine.clock = max(self.machine.clock, reshape.stamp)
        self._env.on_work(self)  # so that its heartbeat leaves ahead of a new range's messages
        state = self._on_reshape(self, reshape)
        state.frozen = reshape.range.HasField("freeze")
        self.machine.reload(state)
        if self.leadership is not None:
            # Another leader's clock stamped the keys that a merge brings.
            self.leadership.since = max(self._env.clock.now(), self.machine.clock)
            self.leadership.leader.heartbeat_now()
        self._describe(reshape.range)

    def _describe(self, descriptor: RangeDescriptor) -> None:
        self.descriptor = protos.copy(descriptor)
        self.span = Span.of(descriptor.span)
        self._env.on_range_info(self)

    def _after_input(self) -> None:
        env, role = self._env, self.raft.role
        env.on_work(self)
        if self._known_leader == (self.raft.leader_id, self.raft.term):
            return
        self._known_leader = self.raft.leader_id, self.raft.term
        if self.leadership is not None:
            self.leadership.end()
            self.leadership = None
            log.info("no longer leading range %d", self.id)
        if isinstance(role, Leader):
            last = env.route_table.route_of(self.span.start).report
            range_load = RangeLoad(env.config.range_max_load, last.hot, env.random, last.partners)
            wake = partial(env.on_work, self)
            self.leadership = Leadership(
                role, self.machine, range_load, env.clock, env.retention, wake
            )
            env.metrics.elections_won += 1
            log.info("leading range %d in term %d", self.id, self.raft.term)
        env.on_range_info(self)
