"""What members say to each other. Any message may be lost, late or repeated."""

from dataclasses import dataclass

from raft.log import Entry, EntryId


@dataclass(frozen=True, slots=True)
class Message:
    sender: int
    term: int


@dataclass(frozen=True, slots=True)
class RequestPreVote(Message):
    """Would you vote for me? `term` is the one the sender would campaign in; nobody adopts it."""

    last: EntryId


@dataclass(frozen=True, slots=True)
class PreVote(Message):
    """`term` is the term asked about if granted, and otherwise the sender's own."""

    granted: bool


@dataclass(frozen=True, slots=True)
class RequestVote(Message):
    last: EntryId
    handover: bool
    """The leader asked for this election, so hearing from it is no reason to refuse."""


@dataclass(frozen=True, slots=True)
class Vote(Message):
    granted: bool


@dataclass(frozen=True, slots=True)
class Append(Message):
    """Put `entries` after `previous`. With no entries, it only asks whether the logs match."""

    previous: EntryId
    entries: tuple[Entry, ...]
    commit: int


@dataclass(frozen=True, slots=True)
class Accepted(Message):
    index: int
    """The sender's log matches the leader's, on disk, up to here."""


@dataclass(frozen=True, slots=True)
class Rejected(Message):
    index: int
    """The index of the `previous` entry that did not match."""
    hint: EntryId
    """The sender's last entry that may still match."""


@dataclass(frozen=True, slots=True)
class Heartbeat(Message):
    commit: int
    round: int


@dataclass(frozen=True, slots=True)
class HeartbeatReply(Message):
    round: int
    """The round being answered, so that a late reply cannot confirm a later read."""


@dataclass(frozen=True, slots=True)
class Quiesce(Message):
    """A last heartbeat: expect no more until there is work."""

    commit: int


@dataclass(frozen=True, slots=True)
class TimeoutNow(Message):
    """The leader asks a member whose log is complete to start an election at once."""
