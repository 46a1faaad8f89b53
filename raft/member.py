"""One member of a Raft group: terms, votes, and the changes of role.

               silence                  pre-votes               votes
    Follower ----------> PreCandidate ------------> Candidate --------> Leader
        ^                     |                         |                 |
        +---------------------+-------------------------+-----------------+
                   a higher term, a leader's message, or a lost quorum

Snapshots are the host's to make and carry. Raft only says who needs one, and is told when one has
been installed.
"""

from dataclasses import dataclass
from random import Random

from raft.election import Campaign, Candidate, PreCandidate
from raft.follower import Follower
from raft.leader import Leader
from raft.log import Entry, EntryId, Log
from raft.membership import Membership
from raft.messages import (
    Accepted,
    Append,
    Heartbeat,
    HeartbeatReply,
    Message,
    PreVote,
    Quiesce,
    Rejected,
    RequestPreVote,
    RequestVote,
    TimeoutNow,
    Vote,
)
from raft.state import HardState, Settings, State


@dataclass(frozen=True, slots=True)
class Work:
    """What the host must do. It must sync one Work before it takes the next."""

    hard_state: HardState | None
    """To be synced together with `entries`. None if there is nothing to write."""
    entries: list[Entry]
    send_now: list[tuple[int, Message]]
    send_after_sync: list[tuple[int, Message]]
    snapshots_wanted: list[int]
    """Members to send a snapshot to. Tell the leader when each transfer ends."""


class Raft:
    def __init__(
        self, id: int, log: Log, term: int, vote: int | None, settings: Settings, random: Random
    ) -> None:
        self._state = State(id, log, term, vote, settings, random)
        self._written = (term, vote, log.base)
        self.log = log
        self.role: Follower | PreCandidate | Candidate | Leader = Follower(self._state)

    @property
    def term(self) -> int:
        return self._state.term

    @property
    def leader_id(self) -> int | None:
        if isinstance(self.role, Leader):
            return self._state.id
        return self.role.leader if isinstance(self.role, Follower) else None

    @property
    def is_quiescent(self) -> bool:
        """Ticks then have no effect, and the host can spare them."""
        return not isinstance(self.role, Campaign) and self.role.is_quiescent

    def wake(self) -> None:
        if not isinstance(self.role, Campaign):
            self.role.wake()

    def tick(self) -> None:
        if self.is_quiescent:
            return
        self.role.tick()
        if isinstance(self.role, Leader):
            if not self.role.has_quorum:
                self.step_down()
        elif self.role.ticks_left <= 0:
            self.campaign()

    def campaign(self) -> None:
        if not isinstance(self.role, Leader) and self._may_campaign:
            self.role = PreCandidate(self._state)
            self._advance_if_won()

    def step_down(self) -> None:
        self.role = Follower(self._state)

    def suspect(self, member: int) -> None:
        """A hint that `member` has died. A wrong hint costs one failed pre-vote."""
        if isinstance(self.role, Follower) and self.role.leader == member:
            self.role.suspect_leader()

    def step(self, message: Message) -> None:
        if isinstance(message, RequestPreVote):
            self.wake()  # the sender has stopped hearing the leader
            self._answer_pre_vote(message)
        elif isinstance(message, PreVote) and message.granted:
            if isinstance(self.role, PreCandidate) and message.term == self.term + 1:
                self.role.count(message.sender)
                self._advance_if_won()
        elif message.term < self.term:
            if isinstance(message, Append | Heartbeat | Quiesce):
                # Tell a deposed leader the term. Round 0 confirms no read, should it lead again.
                self._state.send(message.sender, HeartbeatReply(self._state.id, self.term, 0))
        elif not (isinstance(message, RequestVote) and self._has_leader and not message.handover):
            self._observe_term(message.term)
            self._step_in_term(message)

    def take_work(self) -> Work:
        state, log = self._state, self.log
        snapshots_wanted = self.role.flush() if isinstance(self.role, Leader) else []
        entries = log.take_unwritten()
        outbox, state.outbox = state.outbox, []
        durable = (state.term, state.vote, log.base)
        hard_state = None
        if entries or durable != self._written:
            hard_state = HardState(state.term, state.vote, log.commit, log.base, log.last)
        term_is_synced = durable[:2] == self._written[:2]
        self._written = durable
        work = Work(hard_state, entries, [], [], snapshots_wanted)
        for to, message in outbox:
            # Only votes and acceptances promise that something is on the sender's disk.
            can_send_now = term_is_synced and not isinstance(message, Accepted)
            (work.send_now if can_send_now else work.send_after_sync).append((to, message))
        return work

    def synced(self, work: Work) -> None:
        if work.hard_state is not None:
            self.log.mark_synced(work.hard_state.last)
            if isinstance(self.role, Leader):
                self.role.advance_commit()

    def take_committed(self, max_bytes: int) -> list[Entry]:
        """The next entries to apply. They count as applied from now on."""
        return self.log.take_committed(max_bytes)

    def restore(self, snapshot: EntryId, members: Membership) -> None:
        """The host has durably moved its state machine forward to `snapshot`."""
        self._observe_term(snapshot.term)
        if not isinstance(self.role, Follower):
            self.step_down()
        self.log.restore(snapshot, members)

    def _step_in_term(self, message: Message) -> None:
        role = self.role
        match message:
            case Append():
                self._as_follower().on_append(message)
            case Heartbeat():
                self._as_follower().on_heartbeat(message)
            case Quiesce():
                self._as_follower().on_quiesce(message)
            case RequestVote():
                self._answer_vote(message)
            case Vote(granted=True) if isinstance(role, Candidate):
                role.count(message.sender)
                self._advance_if_won()
            case TimeoutNow() if self._may_campaign:
                self.role = Candidate(self._state, handover=True)
                self._advance_if_won()
            case _ if isinstance(role, Leader) and message.sender in role.followers:
                self._step_leader(role, message)

    def _step_leader(self, leader: Leader, message: Message) -> None:
        progress = leader.followers[message.sender]
        progress.silent_ticks = 0
        match message:
            case Accepted():
                leader.on_accepted(message, progress)
            case Rejected():
                leader.on_rejected(message, progress)
            case HeartbeatReply():
                leader.on_heartbeat_reply(message, progress)

    def _observe_term(self, term: int) -> None:
        if term > self.term:
            self._state.enter_term(term)
            # Keep the election timer, or candidates that cannot win would delay one that can.
            ticks_left = None if isinstance(self.role, Leader) else self.role.ticks_left
            self.role = Follower(self._state, ticks_left)

    def _as_follower(self) -> Follower:
        assert not isinstance(self.role, Leader), f"two leaders in term {self.term}"
        if not isinstance(self.role, Follower):
            self.role = Follower(self._state)
        return self.role

    @property
    def _may_campaign(self) -> bool:
        return self._state.id in self._state.members.voters

    @property
    def _has_leader(self) -> bool:
        """While there is a working leader, a member helps nobody to replace it."""
        role = self.role
        return isinstance(role, Leader) or (isinstance(role, Follower) and role.hears_leader)

    def _answer_pre_vote(self, request: RequestPreVote) -> None:
        is_up_to_date = request.last >= self.log.last
        granted = request.term > self.term and is_up_to_date and not self._has_leader
        term = request.term if granted else self.term
        self._state.send(request.sender, PreVote(self._state.id, term, granted))

    def _answer_vote(self, request: RequestVote) -> None:
        state = self._state
        granted = state.vote in (None, request.sender) and request.last >= self.log.last
        if granted:
            state.vote = request.sender
            self._as_follower().reset_election_timer()
        state.send(request.sender, Vote(state.id, state.term, granted))

    def _advance_if_won(self) -> None:
        while isinstance(self.role, Campaign) and self.role.won:
            if isinstance(self.role, PreCandidate):
                self.role = Candidate(self._state, handover=False)
            else:
                self.role = Leader(self._state)
