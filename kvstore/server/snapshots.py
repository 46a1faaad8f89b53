"""Brings a replica up to date when the entries it lacks are gone from the leader's log.

The leader sends its last checkpoint, which the log always reaches back to. The receiver stages the
chunks, marks the replica as installing, replaces its keys, and clears the mark. Each of those steps
is an ordinary write to the state, so memory stays bounded, and after a crash the mark says that
the installation must be run again.
"""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from itertools import count, islice

from google.protobuf.message import DecodeError

from kvstore.net.streams import SNAPSHOT, Disconnected, Network, Stream
from kvstore.server.checkpoints import Checkpoints
from kvstore.server.peers import Peers
from kvstore.server.replica import Replica
from kvstore.storage.disk import View
from kvstore.storage.state import BufferedTable, StateStore, range_tables
from kvstore.tasks import Tasks, until_first_ends
from kvstore.v1.peer_pb2 import SnapshotPiece
from kvstore.v1.stored_pb2 import ReplicaState, SnapshotChunk
from raft import Leader
from txn.machine import RangeMachine
from txn.mvcc import Versions
from txn.spans import Span, after

_CHUNK_BYTES = 1 << 20
_CHUNK_ROWS = 4000
_STEP_SECONDS = 10
_RETRY_SECONDS = 0.5

log = logging.getLogger(__name__)


class SnapshotSender:
    """Sends one at a time."""

    def __init__(self, state: StateStore, network: Network, peers: Peers, tasks: Tasks) -> None:
        self._state = state
        self._network = network
        self._peers = peers
        self._tasks = tasks
        self._turn = asyncio.Lock()

    def send(self, replica: Replica, node: int) -> None:
        if replica.leadership is not None:
            self._tasks.spawn(self._send(replica, replica.leadership.leader, node))

    async def _send(self, replica: Replica, leader: Leader, node: int) -> None:
        try:
            async with self._turn:
                if replica.raft.role is leader and self._peers.is_up(node):
                    await until_first_ends(self._stream(replica.id, node), self._watch(node))
                    log.info("sent a snapshot of range %d to node %d", replica.id, node)
        except (Disconnected, TimeoutError):
            await asyncio.sleep(_RETRY_SECONDS)
        leader.snapshot_ended(node)

    async def _watch(self, node: int) -> None:
        while self._peers.is_up(node):
            await asyncio.sleep(0.1)
        raise Disconnected

    async def _stream(self, range_id: int, node: int) -> None:
        with (
            closing(self._state.database.pin()) as view,
            closing(self._network.open(self._peers.addresses[node], SNAPSHOT)) as stream,
        ):
            for chunk in _chunks(view, range_id):
                piece = SnapshotPiece(cluster_id=self._peers.cluster_id, chunk=chunk)
                async with asyncio.timeout(_STEP_SECONDS):
                    await stream.send(piece.SerializeToString())
                    await stream.receive()
            # The stream ends once the snapshot is installed. Another sent sooner is turned away.
            with suppress(Disconnected):
                async with asyncio.timeout(_STEP_SECONDS):
                    await stream.receive()


def _chunks(view: View, range_id: int) -> Iterator[SnapshotChunk]:
    encoded = BufferedTable("replicas", lambda: view).get(range_id.to_bytes(8))
    assert encoded is not None
    for offset in range(0, len(encoded), _CHUNK_BYTES):
        yield SnapshotChunk(state=encoded[offset : offset + _CHUNK_BYTES])
    tables = range_tables(lambda name: BufferedTable(name, lambda: view))
    chunk, size = SnapshotChunk(), 0
    machine = RangeMachine(tables, ReplicaState.FromString(encoded).machine)
    for number, row in enumerate(machine.rows(), 1):
        if row is not None:
            chunk.rows.add(table=row[0], key=row[1], value=row[2])
            size += len(row[1]) + len(row[2])
        if size >= _CHUNK_BYTES or number % _CHUNK_ROWS == 0:
            yield chunk
            chunk, size = SnapshotChunk(), 0
    chunk.last = True
    yield chunk


class SnapshotReceiver:
    """Receives one at a time, and turns others away."""

    def __init__(
        self,
        cluster_id: bytes,
        state: StateStore,
        replicas: Mapping[int, Replica],
        checkpoints: Checkpoints,
    ) -> None:
        self._cluster_id = cluster_id
        self._state = state
        self._staged = state["staged"]  # chunks by number
        self._replicas = replicas
        self._checkpoints = checkpoints
        self._busy = False

    async def resume(self) -> list[ReplicaState]:
        """Finish what a crash interrupted, and return the state of every replica."""
        rows = self._state["replicas"].scan(b"", b"\xff")
        states = [ReplicaState.FromString(row) for _, row in rows]
        for state in states:
            if state.installing:
                await self._install(state)
        self._discard_staged()
        return states

    async def serve(self, stream: Stream) -> None:
        if self._busy:
            return
        self._busy = True
        with suppress(Disconnected, TimeoutError, DecodeError):
            state = await self._stage(stream)
            replica = self._replicas.get(state.range.id)
            if (
                replica
                and not state.installing
                and state.applied.position > replica.applied.position
            ):
                replica.installing = True
                replica.step_down()
                await self._install(state)
                replica.restore(state)
                log.info("installed a snapshot of range %d", replica.id)
        self._discard_staged()
        self._busy = False

    async def _stage(self, stream: Stream) -> ReplicaState:
        state = bytearray()
        for number in count():
            async with asyncio.timeout(_STEP_SECONDS):
                piece = SnapshotPiece.FromString(await stream.receive())
                if piece.cluster_id != self._cluster_id:
                    raise Disconnected
                state += piece.chunk.state
                self._staged.put(number.to_bytes(8), piece.chunk.SerializeToString())
                await self._checkpoints.relieve()
                await stream.send(b"")
            if piece.chunk.last:
                break
        return ReplicaState.FromString(bytes(state))

    async def _install(self, state: ReplicaState) -> None:
        self._mark(state, installing=True)
        await self._erase(Span.of(state.range.span))
        for number in count():
            chunk = SnapshotChunk.FromString(self._staged.get(number.to_bytes(8)) or b"")
            for row in chunk.rows:
                self._state[row.table].put(row.key, row.value)
            await self._pause()
            if chunk.last:
                break
        self._mark(state, installing=False)
        # Raft may drop its log only once the state that replaces it is on disk.
        while not await self._checkpoints.attempt():
            await asyncio.sleep(_RETRY_SECONDS)

    async def _erase(self, span: Span) -> None:
        versions = Versions(self._state.tables)
        while page := list(islice(versions.scan(span), _CHUNK_ROWS)):
            for key, version in page:
                versions.erase(key, version)
            span = Span(after(page[-1][0]), span.end)
            await self._pause()

    def _mark(self, state: ReplicaState, *, installing: bool) -> None:
        state.installing = installing
        self._state["replicas"].put(state.range.id.to_bytes(8), state.SerializeToString())

    def _discard_staged(self) -> None:
        for number in count():
            if self._staged.get(number.to_bytes(8)) is None:
                return
            self._staged.delete(number.to_bytes(8))

    async def _pause(self) -> None:
        await self._checkpoints.relieve()
        await asyncio.sleep(0)
