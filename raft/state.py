"""What a member knows whatever its role."""

from dataclasses import dataclass, field
from random import Random

from raft.log import EntryId, Log
from raft.membership import Membership
from raft.messages import Message


@dataclass(frozen=True, slots=True)
class Settings:
    heartbeat_ticks: int = 2
    election_ticks: int = 14
    """A follower waits between this and twice this before it campaigns."""
    idle_ticks: int = 10
    """A leader that has had nothing to do for this long may quiesce the group."""
    max_append_bytes: int = 1 << 20
    max_inflight_bytes: int = 8 << 20
    max_inflight_appends: int = 256


@dataclass(frozen=True, slots=True)
class HardState:
    """What must be on disk before the member sends. Entries outside (base, last] are dropped."""

    term: int
    vote: int | None
    commit: int
    base: EntryId
    last: EntryId


@dataclass(slots=True)
class State:
    id: int
    log: Log
    term: int
    vote: int | None
    """Whom this member voted for in `term`."""
    settings: Settings
    random: Random
    outbox: list[tuple[int, Message]] = field(default_factory=list)

    @property
    def members(self) -> Membership:
        return self.log.members

    def send(self, to: int, message: Message) -> None:
        self.outbox.append((to, message))

    def enter_term(self, term: int) -> None:
        assert term > self.term
        self.term, self.vote = term, None

    def draw_election_timeout(self) -> int:
        return self.random.randrange(self.settings.election_ticks, 2 * self.settings.election_ticks)
