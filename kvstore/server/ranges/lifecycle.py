"""Takes in the keys of replicas that arrive, and erases those of replicas that go.

Both take many steps, each an ordinary write to the state, so memory stays bounded. The first step
marks the replica's row with what remains to be done, and after a crash that is done again.
"""

import asyncio
import logging
from itertools import count, islice

from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.driver import Driver
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.storage.entries import members_of
from kvstore.storage.log import entry_id_of
from kvstore.v1.peer_pb2 import DropReplica
from kvstore.v1.stored_pb2 import RangeDescriptor, ReplicaState, SnapshotChunk
from raft import EntryId
from txn.context import RequestContext
from txn.errors import Refused, unavailable
from txn.spans import Span, after
from txn.store.mvcc import Versions
from txn.v1.commands_pb2 import Done
from txn.v1.data_pb2 import Failure

_PAGE_ROWS = 2000
_INTERVAL_SECONDS = 0.5

log = logging.getLogger(__name__)


class ReplicaLifecycle:
    def __init__(self, replicas: Replicas, checkpoints: Checkpoints, driver: Driver) -> None:
        self._replicas = replicas
        self._me = replicas.env.node
        self._route_table = replicas.env.route_table
        self._state = replicas.env.directory.state
        self._checkpoints = checkpoints
        self._driver = driver
        self.lock = asyncio.Lock()
        """Held while some keys are not what their replica's state says."""

    async def open_all(self) -> None:
        states = self._state.replicas()
        for state in states:
            if state.HasField("unerased"):
                log.info("finishing the interrupted work on range %d", state.range.id)
                await self._finish(state)  # no checkpoint is needed: a crash only repeats this
        for state in states:
            if state.dropped:
                self._replicas.remove(
                    state.range.id, state.range.span.start, state.range.generation
                )
            elif (replica := self._replicas.open(state)).descriptor.replicas[0] == self._me:
                replica.campaign_now()

    async def run(self) -> None:
        """Drops the replicas that have been removed from their range, or merged away."""
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            async with self.lock:
                for replica in list(self._replicas.values()):
                    route = self._route_table.route_of(replica.span.start)
                    if self._is_obsolete(replica, route.descriptor, route.applied):
                        await self._drop(replica, route.descriptor.generation)
                await self._empty_logs()

    async def drop_replica(self, key: bytes, request: DropReplica, ctx: RequestContext) -> Done:
        """A new learner starts from a snapshot. An old replica would replay its own removal."""
        latest, applied = request.info.range, entry_id_of(request.info.applied)
        self._route_table.learn(request.info)
        if not self._driver.disk_is_full:
            async with self.lock:
                old = self._replicas.get(latest.id)
                if old is not None and self._is_obsolete(old, latest, applied):
                    await self._drop(old, latest.generation)
                if self._replicas.overlapping(Span.of(latest.span)):
                    raise unavailable(f"node {self._me} has those keys still")
                self._replicas.remove(latest.id, latest.span.start, latest.generation)
                if await self._empty_logs():
                    return Done()
        raise Refused(Failure.STORAGE_FULL, f"the disk of node {self._me} is full; make room")

    def would_take(self, state: ReplicaState) -> bool:
        new, old = state.range, self._replicas.get(state.range.id)
        if old is not None and old.applied.position >= state.applied.position:
            return False
        return (
            self._me in members_of(new)
            and not self._driver.disk_is_full
            and not self._replicas.has_seen_later(new)
            and all(
                replica is old or (old is not None and self._replicas.absorber_of(replica) is old)
                for replica in self._replicas.overlapping(Span.of(new.span))
            )
        )

    async def install(self, state: ReplicaState) -> None:
        """Put the staged snapshot in place of whatever is here, if it is still wanted."""
        async with self.lock:
            if not self.would_take(state):
                return
            replicas, span = self._replicas, Span.of(state.range.span)
            old = replicas.get(state.range.id)
            for replica in replicas.overlapping(span):
                span = Span(span.start, max(span.end, replica.span.end))
                if replica is not old:
                    replicas.remove(replica.id, replica.span.start, state.range.generation)
            absorber = old and replicas.absorber_of(old)
            if absorber is not None:
                absorber.paused = True
            if old is not None:
                old.installing = True
                old.step_down()
            state.installing = True
            state.unerased.CopyFrom(span.message())
            await self._finish(state)
            # Raft may drop its log only once the state that replaces it is on disk.
            while not await self._checkpoints.attempt():
                await asyncio.sleep(_INTERVAL_SECONDS)
            if old is not None:
                old.restore(state)
            else:
                replicas.open(state)
            if absorber is not None:
                absorber.paused = False
                absorber.wake()
            log.info("installed a snapshot of range %d", state.range.id)

    def _is_obsolete(self, replica: Replica, later: RangeDescriptor, applied: EntryId) -> bool:
        """`later` is the newest descriptor that covers the replica's start key."""
        if replica.is_retired or later.generation <= replica.descriptor.generation:
            return False
        if later.id != replica.id:  # only a merge takes a range's start from it
            return self._replicas.absorber_of(replica) is None
        # Entries beyond `applied` would mean that this node has been added again.
        return self._me not in members_of(later) and replica.raft.log.last <= applied

    async def _drop(self, replica: Replica, generation: int) -> None:
        self._replicas.remove(replica.id, replica.span.start, generation, unerased=replica.span)
        await self._erase(replica.span)
        self._replicas.remove(replica.id, replica.span.start, generation)
        log.info("dropped its replica of range %d", replica.id)

    async def _empty_logs(self) -> bool:
        """False if the disk is too full for that."""
        gone = self._replicas.logs_to_empty
        if due := len(gone):
            if not await self._checkpoints.attempt():
                return False
            await self._driver.empty_logs({id for id in gone[:due] if id not in self._replicas})
            del gone[:due]
        return True

    async def _finish(self, state: ReplicaState) -> None:
        self._state.put_replica(state)
        await self._erase(Span.of(state.unerased))
        for number in count() if state.installing else ():
            chunk = SnapshotChunk.FromString(self._state["staged"].get(number.to_bytes(8)) or b"")
            for row in chunk.rows:
                self._state[row.table].put(row.key, row.value)
            await self._pause()
            if chunk.last:
                break
        state.installing = False
        state.ClearField("unerased")
        self._state.put_replica(state)

    async def _erase(self, span: Span) -> None:
        """What is left in the other tables is out of reach, and is collected in its time."""
        versions = Versions(self._state.tables)
        while page := list(islice(versions.scan(span), _PAGE_ROWS)):
            for key, version in page:
                versions.erase(key, version)
            span = Span(after(page[-1][0]), span.end)
            await self._pause()

    async def _pause(self) -> None:
        await self._checkpoints.limit_memory()
        await asyncio.sleep(0)
