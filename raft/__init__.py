"""The Raft consensus algorithm, with no I/O: messages in, work out.

The host owns the clock, the network and the disk, and runs each member like this:

    raft.tick()                 # at a steady rate
    raft.step(message)          # for whatever arrives
    raft.role.propose(data)     # if it is a Leader

    work = raft.take_work()
    send(work.send_now)
    write_and_sync(work.hard_state, work.entries)
    raft.synced(work)
    send(work.send_after_sync)
    apply(raft.take_committed(max_bytes))

Read `member.py` first, then the three roles.

member      one member of a group: terms, granting votes, and the changes of role
follower    the follower's role: copies the leader's log, and notices its silence
election    the candidate's role: electing a leader, by a pre-vote and then a vote
leader      the leader's role: replication, commitment, ReadIndex, handover, quiescence
progress    what a leader knows of one follower's log
log         the replicated log
membership  voters, learners and quorums
messages    what members say to each other
state       the settings, and the state that all roles share
"""

from raft.leader import Leader
from raft.log import Archive, Entry, EntryId, Log
from raft.member import Raft, Work
from raft.membership import Membership
from raft.messages import Message
from raft.state import HardState, Settings

__all__ = [
    "Archive",
    "Entry",
    "EntryId",
    "HardState",
    "Leader",
    "Log",
    "Membership",
    "Message",
    "Raft",
    "Settings",
    "Work",
]
