"""Electing a leader, as the candidate sees it. `member.py` says how votes are granted.

A pre-vote first asks whether the member could win, and changes nobody's term. So a member that was
cut off comes back without deposing a healthy leader. Only then does the real vote begin.
"""

from raft.messages import Message, RequestPreVote, RequestVote
from raft.state import State


class Campaign:
    def __init__(self, state: State, request: Message) -> None:
        self._state = state
        self._supporters = {state.id}
        self.ticks_left = state.draw_election_timeout()
        for voter in sorted(state.members.voters - {state.id}):
            state.send(voter, request)

    def tick(self) -> None:
        self.ticks_left -= 1

    def count(self, supporter: int) -> None:
        self._supporters.add(supporter)

    @property
    def won(self) -> bool:
        return self._state.members.is_quorum(self._supporters)


class PreCandidate(Campaign):
    def __init__(self, state: State) -> None:
        super().__init__(state, RequestPreVote(state.id, state.term + 1, state.log.last))


class Candidate(Campaign):
    def __init__(self, state: State, *, handover: bool) -> None:
        state.enter_term(state.term + 1)
        state.vote = state.id
        super().__init__(state, RequestVote(state.id, state.term, state.log.last, handover))
