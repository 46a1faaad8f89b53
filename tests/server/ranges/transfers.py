"""The nodes of `group.py` with what sends, receives, installs and drops replicas.

Snapshots travel on the simulator's network, where a message takes 1 ms.
"""

import functools
from types import SimpleNamespace

from kvstore.net.streams import SNAPSHOT
from kvstore.server.ranges.lifecycle import ReplicaLifecycle
from kvstore.server.ranges.snapshots import SnapshotReceiver, SnapshotSender
from kvstore.storage.directory import DataDirectory
from kvstore.storage.log import entry_id_message
from kvstore.v1.stored_pb2 import RangeDescriptor, ReplicaState, SnapshotChunk
from raft import EntryId
from tests.harness.fake_disk import FakeDisk
from tests.harness.fake_network import Fabric
from tests.server.ranges import group as groups
from tests.server.ranges.group import EPOCH, EVERYTHING
from txn.spans import Span
from txn.store.mvcc import Versions
from txn.v1.commands_pb2 import MachineState

CLUSTER = b"this cluster"


def story(**layout):
    """Like that of `group.py`. A node sends a snapshot only when the test tells its sender to."""

    def decorate(tell):
        @functools.wraps(tell)
        async def equipped(group, **fixtures):
            group.network = Fabric(SimpleNamespace(expovariate=lambda _: 0.5))
            group.links = {id: SimpleNamespace(address=id) for id in group}
            group.is_indirect, group.is_full = set(), set()
            for node in group.values():
                _equip(group, node)
            await tell(group, **fixtures)

        return groups.story(**layout)(equipped)

    return decorate


alone = story(voters=0, spares=1, is_led=False)
"""Node 1 is the only one, and has no replica until the test gives it some."""


def _equip(group, node):
    peers = SimpleNamespace(
        cluster_id=CLUSTER,
        links=group.links,
        is_direct=lambda id: id in group.links and id not in group.is_indirect,
        is_full=lambda id: id in group.is_full,
    )
    tasks = SimpleNamespace(spawn=node.run)
    node.route_table = node.replicas.env.route_table
    node.lifecycle = ReplicaLifecycle(node.replicas, node.checkpoints, node.driver)
    node.sender = SnapshotSender(node.replicas, node.checkpoints, group.network, peers, tasks)
    node.receiver = SnapshotReceiver(CLUSTER, node.replicas, node.lifecycle, node.checkpoints)
    listen(group, node, node.receiver.serve)


def listen(group, node, serve):
    group.network.listeners[node.id] = node.process, {SNAPSHOT: lambda end: node.run(serve(end))}


async def restart(group):
    """Crashes node 1, which must be a spare, and starts it as a whole node starts."""
    node = group[1]
    await node.start()
    _equip(group, node)
    await node.lifecycle.open_all()
    node.receiver.discard_staged()


def state_of(id, span, generation=1, applied=5, voters=(2, 1), frozen_for=None):
    """`span` is two letters. `frozen_for` is the id and the generation of the left neighbour."""
    span = Span(span[:1].encode(), span[1:].encode()).message()
    range = RangeDescriptor(id=id, span=span, generation=generation, replicas=voters)
    if frozen_for is not None:
        range.freeze.left_id, range.freeze.left_generation = frozen_for
    machine = MachineState(span=span, clock=EPOCH, frozen=frozen_for is not None)
    return ReplicaState(range=range, applied=entry_id_message(EntryId(1, applied)), machine=machine)


def chunks_of(keys):
    """One for each letter, which becomes a key."""
    versions, chunks = Versions(DataDirectory(FakeDisk("scratch", None)).state.tables), []
    for key in map(str.encode, keys):
        versions.write(key, b"v", EPOCH, EPOCH)
        chunks.append(chunk := SnapshotChunk())
        for table, row_key, value in versions.rows(Span(key, key + b"\0")):
            chunk.rows.add(table=table, key=row_key, value=value)
    return [*chunks, SnapshotChunk(last=True)]


async def install(node, state, keys=""):
    for number, chunk in enumerate(chunks_of(keys)):
        node.state["staged"].put(number.to_bytes(8), chunk.SerializeToString())
    await node.lifecycle.install(state)
    node.receiver.discard_staged()
    return node.replicas.get(state.range.id)


def keys_in(state):
    return "".join(key.decode() for key, _ in Versions(state.tables).scan(EVERYTHING))


def spans_of(node):
    return {id: (r.span.start + r.span.end).decode() for id, r in node.replicas.items()}


def rows_in(state, table):
    return list(state[table].scan(b"", b"\xff"))


def checkpoint_every_write(node, monkeypatch):
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._DUE_BYTES", 0)
    monkeypatch.setattr("kvstore.server.ranges.checkpoints._MAX_BUFFERED_BYTES", 0)
    node.run(node.checkpoints.run())
