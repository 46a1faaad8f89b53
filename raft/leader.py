"""A leader replicates its log, commits what a quorum holds, and proves that it still leads.

Heartbeats go out in numbered rounds. A read takes the number of the next round, and is safe once a
quorum has answered that round: nobody else can have been elected before the read arrived.

Messages are costly, and only a quorum is waited for. So between ticks, entries and rounds go only
to the followers that were fastest last time. The others are served on the tick, in bulk, and one
that answers sooner then counts among the fastest.

An idle group can quiesce: it has no heartbeats and no timers until a member is woken. Safety
depends on neither. The host must wake the members when one of them dies or returns.
"""

from collections.abc import Callable
from dataclasses import dataclass

from raft.log import Entry
from raft.membership import Membership
from raft.messages import Accepted, Append, Heartbeat, HeartbeatReply, Quiesce, Rejected, TimeoutNow
from raft.progress import Mode, Progress
from raft.state import State


@dataclass(slots=True)
class _Handover:
    successor: int
    ticks_left: int


class Leader:
    def __init__(self, state: State) -> None:
        self._state = state
        self.followers: dict[int, Progress] = {}
        self._track_members()
        self.is_quiescent = False
        self.confirmed_round = 0
        self._round = 0
        self._read_round = 0
        """The last round that a read waits for."""
        self._heartbeat_due = False
        self._last_at_tick = 0
        """The entries up to here are owed to every follower, however slow."""
        self._ticks = self._idle_ticks = 0
        self._handover: _Handover | None = None
        self._snapshots_wanted: list[int] = []
        # Committing an entry of its own term is how a leader learns what is committed at all.
        self._first_index = state.log.append(state.term, b"").index

    @property
    def commit(self) -> int:
        return self._state.log.commit

    @property
    def handing_over(self) -> bool:
        return self._handover is not None

    @property
    def has_quorum(self) -> bool:
        """Check-quorum: whether a majority has been heard from within an election timeout."""
        heard = [member for member in self.followers if self.hears(member)]
        return self._state.members.is_quorum([self._state.id, *heard])

    def needs_snapshot(self, member: int) -> bool:
        """As far as is known, it lacks entries that are gone from the log."""
        return self.followers[member].match < self._state.log.base.position

    def hears(self, member: int) -> bool:
        return self.followers[member].silent_ticks < self._state.settings.election_ticks

    def propose(self, data: bytes) -> int:
        """Append an entry and return its index. It is lost if leadership is lost first."""
        assert data and not self.handing_over
        self.wake()
        return self._state.log.append(self._state.term, data).index

    @property
    def can_change_members(self) -> bool:
        """One at a time. An earlier leader's may be pending until this one has committed."""
        log = self._state.log
        is_settled = log.applied >= self._first_index and not log.has_unapplied_change
        return is_settled and not self.handing_over

    def change_members(self, members: Membership, data: bytes) -> int:
        """Like `propose`. A leader that is to leave hands over first."""
        state = self._state
        assert self.can_change_members and state.id in members.voters
        assert len(members.voters ^ state.members.voters) <= 1, "one voter at a time"
        self.wake()
        newcomers = members.learners - self.followers.keys()
        index = state.log.append(state.term, data, members).index
        self._track_members()
        for member in newcomers:
            self.followers[member].probe_at(index)
        return index

    def heartbeat_now(self) -> None:
        """Tell all followers what is committed now, and not at the next heartbeat."""
        self._last_at_tick = self._state.log.last.position
        self._heartbeat_due = True

    def wake(self) -> None:
        self.is_quiescent, self._idle_ticks = False, 0

    def quiesce_if_idle(self, is_reachable: Callable[[int], bool]) -> None:
        state, last = self._state, self._state.log.last.position
        is_busy = self._handover or self.confirmed_round < self._read_round
        if self.is_quiescent or is_busy or self._idle_ticks < state.settings.idle_ticks:
            return
        present = {id: progress for id, progress in self.followers.items() if is_reachable(id)}
        recent = 2 * state.settings.heartbeat_ticks
        caught_up = all(p.match == last and p.silent_ticks <= recent for p in present.values())
        if caught_up and state.log.commit == last and state.members.is_quorum([state.id, *present]):
            self.is_quiescent, self._heartbeat_due = True, False
            for member in present:
                state.send(member, Quiesce(state.id, state.term, last))

    def begin_read(self) -> tuple[int, int]:
        """The round that must be confirmed, and the index to apply, before a read is served."""
        self.wake()
        self._read_round = self._round + 1
        return self._read_round, max(self._state.log.commit, self._first_index)

    def hand_over(self, successor: int) -> None:
        """Stop taking proposals, bring `successor` up to date, and ask it to campaign."""
        assert successor in self._state.members.voters and successor in self.followers
        self.wake()
        if self._handover is None:
            self._handover = _Handover(successor, self._state.settings.election_ticks)
            self._send_timeout_now()

    def snapshot_ended(self, member: int) -> None:
        """Whether or not the transfer worked, the next probe finds out where the member stands."""
        progress = self.followers.get(member)
        if progress is not None and progress.mode is Mode.SNAPSHOT:
            progress.probe_at(self._state.log.last.position)

    def tick(self) -> None:
        self._ticks += 1
        self._idle_ticks += 1
        self._last_at_tick = self._state.log.last.position
        for progress in self.followers.values():
            progress.silent_ticks += 1
        if self._handover is not None:
            self._handover.ticks_left -= 1
            if self._handover.ticks_left <= 0:
                self._handover = None
        if self._ticks % self._state.settings.heartbeat_ticks == 0:
            self._heartbeat_due = True
            self._send_timeout_now()
            for member, progress in self.followers.items():
                # The last append or its answer may have been lost, with no later one to show it.
                if progress.match < self._state.log.last.position:
                    self._probe(member, progress)

    def on_accepted(self, accepted: Accepted, progress: Progress) -> None:
        progress.accepted(accepted.index)
        self.advance_commit()
        if self._handover is not None and self._handover.successor == accepted.sender:
            self._send_timeout_now()

    def on_rejected(self, rejected: Rejected, progress: Progress) -> None:
        if progress.is_current_rejection(rejected.index):
            progress.probe_at(self._state.log.last_possible_match(rejected.hint))
            self._probe(rejected.sender, progress)

    def on_heartbeat_reply(self, reply: HeartbeatReply, progress: Progress) -> None:
        progress.round = max(progress.round, reply.round)
        self._advance_round()

    def advance_commit(self) -> None:
        state = self._state
        index = state.members.reached_by_quorum(
            lambda voter: state.log.synced if voter == state.id else self.followers[voter].match
        )
        # A majority holding an older term's entry does not make it safe (Raft, figure 8).
        if index > state.log.commit and state.log.term_at(index) == state.term:
            state.log.commit_to(index)
            self._fastest_to_append = [id for id, p in self.followers.items() if p.match >= index]

    def flush(self) -> list[int]:
        """Send all that has become due since the last flush. Returns who needs a snapshot."""
        for member, progress in self.followers.items():
            is_due = progress.next <= self._last_at_tick
            if is_due or self._handover or member in self._fastest_to_append:
                self._stream(member, progress)
        if self._heartbeat_due:
            self._begin_round(list(self.followers))
        elif self.confirmed_round == self._round < self._read_round:
            self._begin_round(self._fastest_to_confirm)
        wanted, self._snapshots_wanted = self._snapshots_wanted, []
        return wanted

    def _track_members(self) -> None:
        state, known = self._state, self.followers
        self.followers = {
            member: known.get(member) or Progress(state.log.last.position + 1, state.settings)
            for member in sorted((state.members.voters | state.members.learners) - {state.id})
        }
        self._fastest_to_confirm = list(self.followers)
        self._fastest_to_append = list(self.followers)

    def _stream(self, member: int, progress: Progress) -> None:
        log = self._state.log
        while progress.can_stream and log.base.position < progress.next <= log.last.position:
            budget = self._state.settings.max_append_bytes
            entries = log.read(progress.next, log.last.position, budget)
            self._send_append(member, progress, tuple(entries))
            progress.sent(entries[-1].index, sum(len(entry.data) for entry in entries))

    def _probe(self, member: int, progress: Progress) -> None:
        if progress.mode is Mode.SNAPSHOT:
            return
        if progress.next > self._state.log.base.position:
            self._send_append(member, progress, ())
        elif self.hears(member):
            progress.mode = Mode.SNAPSHOT
            self._snapshots_wanted.append(member)

    def _send_append(self, member: int, progress: Progress, entries: tuple[Entry, ...]) -> None:
        state = self._state
        previous = state.log.id_at(progress.next - 1)
        state.send(member, Append(state.id, state.term, previous, entries, state.log.commit))

    def _begin_round(self, members: list[int]) -> None:
        state = self._state
        self._round += 1
        self._heartbeat_due = False
        for member in members:
            # Past `match`, the follower may hold another leader's entries.
            commit = min(state.log.commit, self.followers[member].match)
            state.send(member, Heartbeat(state.id, state.term, commit, self._round))
        self._advance_round()

    def _advance_round(self) -> None:
        round = self._state.members.reached_by_quorum(
            lambda voter: self._round if voter == self._state.id else self.followers[voter].round
        )
        if round > self.confirmed_round:
            self.confirmed_round = round
            self._fastest_to_confirm = [id for id, p in self.followers.items() if p.round >= round]

    def _send_timeout_now(self) -> None:
        state, handover = self._state, self._handover
        if handover and self.followers[handover.successor].match == state.log.last.position:
            state.send(handover.successor, TimeoutNow(state.id, state.term))
