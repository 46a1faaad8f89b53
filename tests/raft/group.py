"""A Raft group whose network and disks the test controls, and which keeps a transcript."""

from collections import deque
from random import Random

from raft import Entry, EntryId, HardState, Leader, Log, Membership, Raft, Settings
from raft.messages import Append

ORIGIN = EntryId(0, 0)


def describe(to, message):
    """`1>2 Append t3 previous=2@5 entries=[3@6] commit=4`; an entry is written term@index."""
    words = [f"{message.sender}>{to}", type(message).__name__, f"t{message.term}"]
    for name in message.__match_args__[2:]:
        value = getattr(message, name)
        if isinstance(value, EntryId):
            value = f"{value.term}@{value.position}"
        elif isinstance(message, Append) and name == "entries":
            value = "[" + ",".join(f"{entry.term}@{entry.index}" for entry in value) + "]"
        words.append(f"{name}={value}")
    return " ".join(words)


def members(voters, learners=()):
    return Membership(frozenset(voters), frozenset(learners))


class Member:
    def __init__(self, id, members, terms, settings):
        self.id, self.members, self.settings = id, members, settings
        self.disk = {i: Entry(i, term, b"old") for i, term in enumerate(terms, 1)}
        last = EntryId(terms[-1], len(terms)) if terms else ORIGIN
        self.hard = HardState(last.term, None, 0, ORIGIN, last)
        self.applied = []
        self.boots = 0
        self.restart()

    def restart(self):
        hard = self.hard
        log = Log(self.archive, hard.base, self.members, map(self.disk.get, sorted(self.disk)))
        log.commit_to(hard.commit)
        del self.applied[hard.base.position :]
        self.boots += 1
        random = Random(1000 * self.boots + self.id)
        self.raft = Raft(self.id, log, hard.term, hard.vote, self.settings, random)

    def archive(self, first, last):
        return (self.disk[index] for index in range(first, last + 1))

    def write(self, work):
        if work.hard_state:
            self.hard = hard = work.hard_state
            self.disk.update((entry.index, entry) for entry in work.entries)
            kept = range(hard.base.position + 1, hard.last.position + 1)
            self.disk = {i: self.disk[i] for i in kept}
        self.raft.synced(work)

    @property
    def terms(self):
        return [self.disk[i].term for i in sorted(self.disk)]

    @property
    def leads(self):
        return isinstance(self.raft.role, Leader)

    @property
    def commands(self):
        return [entry.data for entry in self.applied if entry.data]


class Group:
    def __init__(self, size=3, logs=None, learners=(), outsiders=(), **settings):
        logs = logs or {id: [] for id in range(1, size + 1)}
        first = members({*logs} - {*learners, *outsiders}, learners)
        self.members = {id: Member(id, first, logs[id], Settings(**settings)) for id in logs}
        self.network = deque()
        self.transcript = []
        self.snapshots_wanted = []
        self.drop = lambda to, message: False

    def __getitem__(self, id):
        return self.members[id]

    def connect_only(self, *ids):
        self.drop = lambda to, message: to not in ids or message.sender not in ids

    def heal(self):
        self.connect_only(*self.members)

    def work(self, id):
        member = self[id]
        work = member.raft.take_work()
        member.write(work)
        self.network.extend(work.send_now + work.send_after_sync)
        self.snapshots_wanted += [(id, to) for to in work.snapshots_wanted]
        while entries := member.raft.take_committed(1 << 20):
            member.applied += entries

    def tell(self, id, *messages, ticks=0):
        """Returns what the member then says, of which nothing is delivered."""
        for message in messages:
            self[id].raft.step(message)
        for _ in range(ticks):
            self[id].raft.tick()
        self.work(id)
        said = [describe(to, message) for to, message in self.network]
        self.network.clear()
        return said

    def settle(self, until=lambda: False):
        """Deliver messages in order until there are none. Returns the transcript of them."""
        start = len(self.transcript)
        for id in self.members:
            self.work(id)
        while self.network and not until():
            to, message = self.network.popleft()
            if not self.drop(to, message):
                self.transcript.append(describe(to, message))
                self[to].raft.step(message)
                self.work(to)
        return self.transcript[start:]

    def tick(self, count, only=None):
        for _ in range(count):
            for id in only or self.members:
                self[id].raft.tick()
            self.settle()

    def elect(self, id):
        self[id].raft.campaign()
        self.settle()
        assert self[id].leads
        return self[id].raft.role

    def heartbeat(self, id):
        self.tick(self[id].settings.heartbeat_ticks, only=[id])

    def restart(self, *ids):
        for id in ids:
            self[id].restart()

    def leaders(self):
        return [id for id, member in self.members.items() if member.leads]
