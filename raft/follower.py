"""A follower copies the leader's log, and runs the election timer while the leader is silent."""

from raft.messages import Accepted, Append, Heartbeat, HeartbeatReply, Quiesce, Rejected
from raft.state import State


class Follower:
    def __init__(self, state: State, ticks_left: int | None = None) -> None:
        self._state = state
        self.leader: int | None = None
        self.ticks_left = state.draw_election_timeout() if ticks_left is None else ticks_left
        self._silent_ticks = 0
        self.is_quiescent = False

    def wake(self) -> None:
        self.is_quiescent = False

    def tick(self) -> None:
        self.ticks_left -= 1
        self._silent_ticks += 1

    @property
    def hears_leader(self) -> bool:
        return self.leader is not None and self._silent_ticks < self._state.settings.election_ticks

    def reset_election_timer(self) -> None:
        self.ticks_left = self._state.draw_election_timeout()

    def suspect_leader(self) -> None:
        """Campaign soon. The voters go in order of id, so that they do not split the vote."""
        state = self._state
        ahead = sum(voter < state.id for voter in state.members.voters if voter != self.leader)
        self.leader = None
        self.wake()
        self.ticks_left = min(self.ticks_left, 1 + 2 * ahead)

    def on_append(self, append: Append) -> None:
        state, log = self._state, self._state.log
        self._heard_from(append.sender)
        previous = append.previous
        if previous.position < log.commit:
            # Committed entries match any leader's, even those compacted beyond comparing.
            log.merge([entry for entry in append.entries if entry.index > log.commit])
            matched = max(log.commit, previous.position + len(append.entries))
        elif log.contains(previous):
            log.merge(append.entries)
            matched = previous.position + len(append.entries)
        else:
            hint = log.id_at(log.last_possible_match(previous))
            state.send(append.sender, Rejected(state.id, state.term, previous.position, hint))
            return
        # Entries past `matched` may be an old leader's, so the commit index says nothing of them.
        log.commit_to(min(append.commit, matched))
        state.send(append.sender, Accepted(state.id, state.term, matched))

    def on_heartbeat(self, heartbeat: Heartbeat) -> None:
        state = self._state
        self._heard_from(heartbeat.sender)
        state.log.commit_to(heartbeat.commit)
        state.send(heartbeat.sender, HeartbeatReply(state.id, state.term, heartbeat.round))

    def on_quiesce(self, quiesce: Quiesce) -> None:
        self._heard_from(quiesce.sender)
        self._state.log.commit_to(quiesce.commit)
        self.is_quiescent = quiesce.commit == self._state.log.last.position

    def _heard_from(self, leader: int) -> None:
        self.wake()
        self.leader = leader
        self._silent_ticks = 0
        self.reset_election_timer()
