"""Raft's own safety properties, watched from outside the nodes.

A broken one rarely shows to clients in the same run. Watching for it finds the bug without the
second stroke of luck.
"""

from kvstore.storage import checksum
from kvstore.v1.peer_pb2 import Envelope, RaftMessage
from kvstore.v1.stored_pb2 import HardState
from tests.harness.virtual_loop import current_process


class RaftMonitor:
    def __init__(self, sim):
        self._sim = sim
        self._votes, self._leaders, self._applied, self._states = {}, {}, {}, {}
        self.on_vote = self.on_first_append = self.on_reshape = lambda machine: None
        sim.network.taps.append(self._on_envelope)

    def on_apply(self, raft, entries):
        """Call with the entries that any replica is about to apply."""
        if not _is_member(current_process()):
            return
        machine = self._sim.machines[_id_of(current_process())]
        replica = next(
            replica for replica in machine.node.replicas.values() if replica.raft is raft
        )
        state = replica.machine.save()
        if self._states.setdefault((replica.id, entries[0].index), state) != state:
            self._fail(f"the replicas of range {replica.id} differ before entry {entries[0].index}")
        for entry in entries:
            place = replica.id, entry.index
            if place not in self._applied:
                # It was committed by the members before the latest change, or by those after.
                groups = replica.descriptor.replicas, raft.log.members.voters
                if all(self._can_be_lost(voters, replica.id, entry) for voters in groups):
                    self._fail(f"entry {entry.index} of range {replica.id} can still be lost")
            if self._applied.setdefault(place, entry) != entry:
                self._fail(f"range {replica.id} applied two different entries at {entry.index}")
            if entry.members is not None:
                self.on_reshape(machine)

    def _can_be_lost(self, voters, range_id, entry):
        """Whether one who lacks the entry could win an election, were all to lose power now."""
        logs = [self._on_disk(node, range_id, entry) for node in voters]
        return any(
            not has_it and 2 * sum(theirs <= last for _, theirs in logs) > len(logs)
            for has_it, last in logs
        )

    def _on_disk(self, node, range_id, entry):
        disk = self._sim.machines[node].disk
        if "log.mdb" not in disk.databases:
            return False, (0, 0)
        view, prefix = disk.durable_log(), range_id.to_bytes(8)
        hard = HardState.FromString(checksum.get(view, "hard", prefix) or b"")
        row = view.get("entries", prefix + entry.index.to_bytes(8))
        has_it = hard.base.position >= entry.index or (row or b"")[:8] == entry.term.to_bytes(8)
        return has_it, (hard.last.term, hard.last.position)

    def _on_envelope(self, sender, receiver, data):
        if not (_is_member(sender) and _is_member(receiver)):
            return
        envelope = Envelope.FromString(data)
        if envelope.raft:
            self._on_messages(_id_of(sender), _id_of(receiver), envelope.raft[:])
        for relayed in envelope.relayed[:]:
            inner = Envelope.FromString(relayed.envelope)
            if inner.sender == _id_of(sender):
                self._on_messages(inner.sender, relayed.to, inner.raft[:])

    def _on_messages(self, sender, receiver, messages):
        for message in messages:
            if message.kind == RaftMessage.APPEND:
                self._on_lead(sender, message)
            elif message.kind == RaftMessage.REQUEST_VOTE:
                self._on_vote(sender, sender, message)
            elif message.kind == RaftMessage.VOTE and message.flag:
                self._on_vote(sender, receiver, message)

    def _on_lead(self, node, message):
        term = message.range, message.term
        if term not in self._leaders:
            self.on_first_append(self._sim.machines[node])
        if self._leaders.setdefault(term, node) != node:
            self._fail(f"range {message.range} has two leaders in term {message.term}")

    def _on_vote(self, voter, candidate, message):
        if self._votes.setdefault((message.range, message.term, voter), candidate) != candidate:
            self._fail(f"node {voter} voted twice in term {message.term} of range {message.range}")
        self.on_vote(self._sim.machines[voter])

    def _fail(self, text):
        self._sim.fail(AssertionError(text))


def _is_member(process):
    """A stranger or a wiped node is not."""
    return process.name.startswith("node ")


def _id_of(process):
    return int(process.name.removeprefix("node "))
