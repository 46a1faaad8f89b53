"""Carries a replica to a node that lacks it, or lacks entries that are gone from the leader's log.

A snapshot is the sender's last checkpoint, which its log always reaches back to. It holds only what
is committed, so any replica may send one. That matters after a split: a range whose other voters do
not have it yet could otherwise never elect anyone.
"""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count

from google.protobuf.message import DecodeError

from kvstore.net.streams import SNAPSHOT, Disconnected, Network, Stream
from kvstore.server.peers.peers import Peers
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.lifecycle import ReplicaLifecycle
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.storage.disk import View
from kvstore.storage.state import BufferedTable, range_tables
from kvstore.tasks import Tasks, until_first_ends
from kvstore.v1.peer_pb2 import RangeInfo, SnapshotPiece
from kvstore.v1.stored_pb2 import ReplicaState, SnapshotChunk
from txn.machine.range_machine import RangeMachine

_CHUNK_BYTES = 1 << 20
_CHUNK_ROWS = 4000
_STEP_SECONDS = 20
_INSTALL_SECONDS = 60
_RETRY_SECONDS = 0.3

log = logging.getLogger(__name__)


class SnapshotSender:
    """Sends one at a time, and no faster than `snapshot_rate`."""

    def __init__(
        self,
        replicas: Replicas,
        checkpoints: Checkpoints,
        network: Network,
        peers: Peers,
        tasks: Tasks,
    ) -> None:
        self._replicas = replicas
        self._checkpoints = checkpoints
        self._network = network
        self._peers = peers
        self._tasks = tasks
        self._one_at_a_time = asyncio.Lock()

    def send(self, replica: Replica, node: int, *, missing: bool = False) -> None:
        if node not in replica.sending:
            replica.sending[node] = 0
            self._tasks.spawn(self._send(replica, node, missing))

    def on_missing(self, range_id: int, node: int) -> None:
        replica = self._replicas.get(range_id)
        if replica is not None and node in replica.raft.log.members:
            self.send(replica, node, missing=True)

    async def _send(self, replica: Replica, node: int, missing: bool) -> None:
        if missing and node in replica.raft.log.members.voters:
            await asyncio.sleep(_RETRY_SECONDS)  # most likely it is about to apply a split
        try:
            async with self._one_at_a_time:
                if self._is_due(replica, node, missing):
                    await self._checkpoints.attempt()  # the last one may not list the node
                    await until_first_ends(self._stream(replica, node), self._watch(node))
        except (Disconnected, TimeoutError):
            await asyncio.sleep(_RETRY_SECONDS)
        del replica.sending[node]
        if replica.leadership is not None:
            replica.leadership.leader.snapshot_ended(node)

    def _is_due(self, replica: Replica, node: int, missing: bool) -> bool:
        if replica.is_retired or node not in replica.raft.log.members:
            return False
        if replica.leadership is None:
            return missing and replica.raft.leader_id is None
        leader = replica.leadership.leader
        has_answered = leader.followers[node].match > 0 and leader.hears(node)
        return not (missing and has_answered)

    async def _watch(self, node: int) -> None:
        while self._peers.is_direct(node) and not self._peers.is_full(node):
            await asyncio.sleep(0.1)
        raise Disconnected

    async def _stream(self, replica: Replica, node: int) -> None:
        env, loop = self._replicas.env, asyncio.get_running_loop()
        if node not in self._peers.links:
            return
        # The receiver gives up after a step's silence, so no pause may be that long.
        chunk_bytes = min(_CHUNK_BYTES, env.config.snapshot_rate)
        longest_pause = _STEP_SECONDS / 2
        with closing(self._network.open(self._peers.links[node].address, SNAPSHOT)) as stream:
            await stream.wait_connected()
            with closing(env.directory.state.database.pin()) as view:
                for chunk in _chunks(view, replica.id, chunk_bytes):
                    piece = SnapshotPiece(cluster_id=self._peers.cluster_id, chunk=chunk)
                    data = piece.SerializeToString()
                    next_due = loop.time() + len(data) / env.config.snapshot_rate
                    async with asyncio.timeout(_STEP_SECONDS):
                        await stream.send(data)
                        await stream.receive()
                    replica.sending[node] += len(data)
                    await asyncio.sleep(min(next_due - loop.time(), longest_pause))
            # The stream ends once the snapshot is installed. Another sent sooner is turned away.
            with suppress(Disconnected):
                async with asyncio.timeout(_INSTALL_SECONDS):
                    await stream.receive()
        log.info("sent a snapshot of range %d to node %d", replica.id, node)


def _chunks(view: View, range_id: int, chunk_bytes: int) -> Iterator[SnapshotChunk]:
    encoded = BufferedTable("replicas", lambda: view).get(range_id.to_bytes(8))
    state = ReplicaState.FromString(encoded or b"")
    if encoded is None or state.dropped or state.installing:
        raise Disconnected
    for offset in range(0, len(encoded), chunk_bytes):
        yield SnapshotChunk(state=encoded[offset : offset + chunk_bytes])
    yield SnapshotChunk()  # the receiver now decides whether it wants the rest
    tables = range_tables(lambda name: BufferedTable(name, lambda: view))
    chunk, size = SnapshotChunk(), 0
    for number, row in enumerate(RangeMachine(tables, state.machine).rows(), 1):
        if row is not None:
            chunk.rows.add(table=row[0], key=row[1], value=row[2])
            size += len(row[1]) + len(row[2])
        if size >= chunk_bytes or number % _CHUNK_ROWS == 0:
            yield chunk
            chunk, size = SnapshotChunk(), 0
    chunk.last = True
    yield chunk


class SnapshotReceiver:
    """Stages one at a time on disk, and turns others away."""

    def __init__(
        self,
        cluster_id: bytes,
        replicas: Replicas,
        lifecycle: ReplicaLifecycle,
        checkpoints: Checkpoints,
    ) -> None:
        self._cluster_id = cluster_id
        self._route_table = replicas.env.route_table
        self._staged = replicas.env.directory.state["staged"]  # chunks by number
        self._lifecycle = lifecycle
        self._checkpoints = checkpoints
        self._busy = False

    async def serve(self, stream: Stream) -> None:
        if self._busy:
            return
        self._busy = True
        with suppress(Disconnected, TimeoutError, DecodeError):
            state = await self._receive_state(stream)
            if self._lifecycle.would_take(state):
                await self._stage(stream)
                await self._lifecycle.install(state)
        self.discard_staged()
        self._busy = False

    def discard_staged(self) -> None:
        for number in count():
            if self._staged.get(number.to_bytes(8)) is None:
                return
            self._staged.delete(number.to_bytes(8))

    async def _receive_state(self, stream: Stream) -> ReplicaState:
        encoded = bytearray()
        while piece := (await self._receive(stream)).state:
            encoded += piece
            await stream.send(b"")
        state = ReplicaState.FromString(bytes(encoded))
        # It may show that a replica which is in the way has been merged away.
        self._route_table.learn(RangeInfo(range=state.range, applied=state.applied))
        return state

    async def _stage(self, stream: Stream) -> None:
        for number in count():
            await stream.send(b"")
            chunk = await self._receive(stream)
            self._staged.put(number.to_bytes(8), chunk.SerializeToString())
            await self._checkpoints.limit_memory()
            if chunk.last:
                break
        await stream.send(b"")

    async def _receive(self, stream: Stream) -> SnapshotChunk:
        async with asyncio.timeout(_STEP_SECONDS):
            piece = SnapshotPiece.FromString(await stream.receive())
        if piece.cluster_id != self._cluster_id:
            raise Disconnected
        return piece.chunk
