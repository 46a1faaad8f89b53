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
        self._ids = {machine.name: id for id, machine in sim.machines.items()}
        self._votes, self._leaders, self._applied = {}, {}, {}
        self.on_vote = self.on_first_append = lambda machine: None
        sim.network.taps.append(self._on_envelope)

    def on_apply(self, raft, entry):
        """Call for each entry that any replica applies."""
        node = self._sim.machines[self._ids[current_process().name]].node
        replica = next(replica for replica in node.replicas.values() if replica.raft is raft)
        place = replica.id, entry.index
        if place not in self._applied:
            self._check_irrevocable(replica, entry)
        if self._applied.setdefault(place, entry) != entry:
            self._fail(f"range {replica.id} applied two different entries at {entry.index}")

    def _check_irrevocable(self, replica, entry):
        """No member that lacks the entry could win an election, were all to lose power now."""
        logs = [self._on_disk(node, replica.id, entry) for node in replica.descriptor.replicas]
        for has_it, last in logs:
            if not has_it and 2 * sum(theirs <= last for _, theirs in logs) > len(logs):
                self._fail(f"entry {entry.index} of range {replica.id} is applied but can be lost")

    def _on_disk(self, node, range_id, entry):
        database = self._sim.machines[node].disk.databases.get("log.mdb")
        if database is None:
            return False, (0, 0)
        view, prefix = database.current(), range_id.to_bytes(8)
        hard = HardState.FromString(checksum.get(view, "hard", prefix) or b"")
        row = view.get("entries", prefix + entry.index.to_bytes(8))
        has_it = hard.base.position >= entry.index or (row or b"")[:8] == entry.term.to_bytes(8)
        return has_it, (hard.last.term, hard.last.position)

    def _on_envelope(self, sender, receiver, data):
        for message in Envelope.FromString(data).raft[:]:
            kind = message.kind
            if kind == RaftMessage.APPEND:
                self._on_lead(self._ids[sender.name], message)
            elif kind == RaftMessage.REQUEST_VOTE:
                self._on_vote(self._ids[sender.name], self._ids[sender.name], message)
            elif kind == RaftMessage.VOTE and message.flag:
                self._on_vote(self._ids[sender.name], self._ids[receiver.name], message)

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
