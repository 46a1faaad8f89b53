"""Raft's messages to and from protobuf."""

from kvstore.storage.entries import entry_of
from kvstore.v1.peer_pb2 import RaftMessage
from raft import EntryId
from raft import messages as m


def encode(range_id: int, message: m.Message) -> RaftMessage:
    wire = RaftMessage(range=range_id, term=message.term)
    match message:
        case m.Append(_, _, previous, entries, commit):
            wire.kind, wire.index = RaftMessage.APPEND, commit
            wire.entry_term, wire.entry_position = previous
            for entry in entries:
                wire.entries.add(term=entry.term, data=entry.data)
        case m.Accepted(_, _, index):
            wire.kind, wire.index = RaftMessage.ACCEPTED, index
        case m.Heartbeat(_, _, commit, round):
            wire.kind, wire.index, wire.round = RaftMessage.HEARTBEAT, commit, round
        case m.HeartbeatReply(_, _, round):
            wire.kind, wire.round = RaftMessage.HEARTBEAT_REPLY, round
        case m.Rejected(_, _, index, hint):
            wire.kind, wire.index = RaftMessage.REJECTED, index
            wire.entry_term, wire.entry_position = hint
        case m.RequestPreVote(_, _, last):
            wire.kind = RaftMessage.REQUEST_PRE_VOTE
            wire.entry_term, wire.entry_position = last
        case m.PreVote(_, _, granted):
            wire.kind, wire.flag = RaftMessage.PRE_VOTE, granted
        case m.RequestVote(_, _, last, handover):
            wire.kind, wire.flag = RaftMessage.REQUEST_VOTE, handover
            wire.entry_term, wire.entry_position = last
        case m.Vote(_, _, granted):
            wire.kind, wire.flag = RaftMessage.VOTE, granted
        case m.Quiesce(_, _, commit):
            wire.kind, wire.index = RaftMessage.QUIESCE, commit
        case m.TimeoutNow():
            wire.kind = RaftMessage.TIMEOUT_NOW
    return wire


def decode(sender: int, wire: RaftMessage) -> m.Message | None:
    """None for a kind that this release does not know."""
    term, entry_id = wire.term, EntryId(wire.entry_term, wire.entry_position)
    match wire.kind:
        case RaftMessage.APPEND:
            numbered = enumerate(wire.entries, entry_id.position + 1)
            entries = tuple(entry_of(index, entry.term, entry.data) for index, entry in numbered)
            return m.Append(sender, term, entry_id, entries, wire.index)
        case RaftMessage.ACCEPTED:
            return m.Accepted(sender, term, wire.index)
        case RaftMessage.HEARTBEAT:
            return m.Heartbeat(sender, term, wire.index, wire.round)
        case RaftMessage.HEARTBEAT_REPLY:
            return m.HeartbeatReply(sender, term, wire.round)
        case RaftMessage.REJECTED:
            return m.Rejected(sender, term, wire.index, entry_id)
        case RaftMessage.REQUEST_PRE_VOTE:
            return m.RequestPreVote(sender, term, entry_id)
        case RaftMessage.PRE_VOTE:
            return m.PreVote(sender, term, wire.flag)
        case RaftMessage.REQUEST_VOTE:
            return m.RequestVote(sender, term, entry_id, wire.flag)
        case RaftMessage.VOTE:
            return m.Vote(sender, term, wire.flag)
        case RaftMessage.QUIESCE:
            return m.Quiesce(sender, term, wire.index)
        case RaftMessage.TIMEOUT_NOW:
            return m.TimeoutNow(sender, term)
    return None
