"""Closed timestamps: for each replica, a time at or below which nothing more will commit.

In a busy range the log is enough, since each entry is stamped above the one before. For idle
ranges, each node tells its peers now and then where its replicas stand, by its clock:

    the leader of term t     "my log ends at i"     so it stamps nothing more at or below its clock
    any other voter          "my term is still t"   so whoever it elects will be above its clock

A replica that has applied entry i, and has that from the leader and a majority, is closed at the
lowest of their clocks. No range is woken for it.

The same message carries the oldest version that a named change feed still needs.
"""

import asyncio
from contextlib import suppress

from google.protobuf.message import DecodeError

from kvstore.protocol import keyspace
from kvstore.server.peers.peers import Peers
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.peer_pb2 import ClosedTimeUpdate
from kvstore.v1.records_pb2 import FeedPosition

_INTERVAL_SECONDS = 0.5
_SECONDS_PER_REPLICA = 0.001
"""With many replicas, updates are sent less often, which caps the cost at about 1% of a core."""
_FEEDS = keyspace.inner_span(b"", b"", keyspace.FEEDS)

_Position = tuple[int, int]
"""A term, and the last index if the node leads in it."""


class ClosedTime:
    def __init__(self, replicas: Replicas, peers: Peers) -> None:
        self._replicas = replicas
        self._env = replicas.env
        self._peers = peers
        self._heard: dict[int, tuple[int, dict[int, _Position]]] = {}  # by node, with its clock

    def of(self, replica: Replica) -> int:
        return replica.machine.closed(self.promised(replica))

    def promised(self, replica: Replica) -> int:
        """No entry that the replica has yet to apply is stamped at or below this."""
        (term, index), clocks, leaders_clock = replica.applied, {}, 0
        for node in replica.descriptor.replicas:
            clock, positions = self._heard.get(node, (0, {}))
            their_term, last = positions.get(replica.id, (None, 0))
            clocks[node] = clock if their_term == term else 0
            if their_term == term and 0 < last <= index:
                leaders_clock = clock
        if leaders_clock and not replica.machine.frozen:
            majority = sorted(clocks.values())[(len(clocks) - 1) // 2]
            replica.promised = max(replica.promised, min(leaders_clock, majority))
        return replica.promised

    def on_closed_time(self, node: int, update: ClosedTimeUpdate) -> None:
        retention = self._env.retention
        retention.feed_floor = max(retention.feed_floor, update.feed_floor)
        if update.clock > self._heard.get(node, (0, {}))[0]:
            positions = zip(update.terms[:], update.lasts[:], strict=True)
            self._heard[node] = update.clock, dict(zip(update.ranges[:], positions, strict=True))

    async def run(self) -> None:
        while True:
            # After a restart, the clock is only known to be above the stored ceiling.
            clock = min(self._env.clock.now(), self._env.directory.log.clock_ceiling)
            replicas = list(self._replicas.values())
            for replica in replicas:
                # Keep what holds now. Later updates may prove less, if a leader is cut off.
                self.promised(replica)
            update = ClosedTimeUpdate(
                clock=clock,
                ranges=[replica.id for replica in replicas],
                terms=[replica.raft.term for replica in replicas],
                lasts=[r.raft.log.last.position if r.leadership else 0 for r in replicas],
                feed_floor=self._feed_floor(),
            )
            self.on_closed_time(self._peers.me, update)
            self._peers.broadcast(update)
            await asyncio.sleep(_INTERVAL_SECONDS + _SECONDS_PER_REPLICA * len(replicas))

    def _feed_floor(self) -> int:
        """A stale replica will do: positions only rise, and new feeds begin above closed time."""
        root = self._replicas.get(keyspace.ROOT_RANGE)
        if root is None or root.installing:
            return 0
        floor, versions = root.machine.closed(self.promised(root), _FEEDS), root.machine.versions
        for key, newest in versions.scan(_FEEDS):
            if (value := versions.value(key, newest)) is not None:
                with suppress(DecodeError):
                    floor = min(floor, FeedPosition.FromString(value).version or newest.timestamp)
        return floor
