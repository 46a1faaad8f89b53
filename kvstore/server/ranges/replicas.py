"""All of a node's replicas. No two of them share a key.

A replica that goes leaves a tombstone: its start key, and a generation which that key has reached.
The node never takes that key back at a lower one. So a late snapshot cannot revive an old
membership, in which it would vote without the entries that it had promised to keep.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, ValuesView

from kvstore.server.peers.router import NotLeader
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica, ReplicaEnvironment
from kvstore.v1.stored_pb2 import RangeDescriptor, ReplicaState, Reshape
from txn.machine import reshape as machines
from txn.spans import Span
from txn.v1.commands_pb2 import MachineState


class Replicas(Mapping[int, Replica]):
    env: ReplicaEnvironment

    def __init__(self) -> None:
        self._by_id: dict[int, Replica] = {}
        self._starts: list[bytes] = []
        self._in_order: list[Replica] = []
        self._tombstones: dict[int, tuple[bytes, int]] = {}
        self.logs_to_empty: list[int] = []
        """The ids of removed replicas. Their logs are emptied once their tombstones are on disk."""

    def __getitem__(self, id: int) -> Replica:
        return self._by_id[id]

    def __iter__(self) -> Iterator[int]:
        return iter(self._by_id)

    def __len__(self) -> int:
        return len(self._by_id)

    def values(self) -> ValuesView[Replica]:
        return self._by_id.values()

    def at(self, key: bytes) -> Replica | None:
        place = bisect_right(self._starts, key) - 1
        return (
            self._in_order[place] if place >= 0 and key < self._in_order[place].span.end else None
        )

    def overlapping(self, span: Span) -> list[Replica]:
        first = max(0, bisect_right(self._starts, span.start) - 1)
        near = self._in_order[first : bisect_left(self._starts, span.end)]
        return [replica for replica in near if replica.span.overlaps(span)]

    def led(self) -> list[tuple[Replica, Leadership]]:
        return [(r, r.leadership) for r in self._by_id.values() if r.leadership is not None]

    def leading(self, key: bytes) -> tuple[Replica, Leadership]:
        replica = self.at(key)
        if replica is None or replica.leadership is None:
            raise NotLeader
        return replica, replica.leadership

    def absorber_of(self, replica: Replica) -> Replica | None:
        """The replica here that may yet apply a merge with this one, and would need its keys."""
        freeze = replica.descriptor.freeze
        left = self.get(freeze.left_id) if replica.machine.frozen else None
        return left if left and left.descriptor.generation <= freeze.left_generation else None

    def has_seen_later(self, descriptor: RangeDescriptor) -> bool:
        span = Span.of(descriptor.span)
        return any(
            generation > descriptor.generation and span.holds(start)
            for start, generation in self._tombstones.values()
        )

    def open(self, state: ReplicaState) -> Replica:
        assert state.range.id not in self._by_id
        replica = self._by_id[state.range.id] = Replica(state, self.env, self._reshape)
        self._tombstones.pop(replica.id, None)
        place = bisect_left(self._starts, replica.span.start)
        self._starts.insert(place, replica.span.start)
        self._in_order.insert(place, replica)
        return replica

    def remove(self, id: int, start: bytes, generation: int, unerased: Span | None = None) -> None:
        """Retire the replica, if there is one, and leave a tombstone. Its keys stay."""
        if replica := self._by_id.pop(id, None):
            place = bisect_left(self._starts, start)
            del self._starts[place], self._in_order[place]
            replica.retire()
        self._tombstones[id] = max(self._tombstones.get(id, (start, 0)), (start, generation))
        state = ReplicaState(dropped=True, unerased=unerased and unerased.message())
        state.range.id = id
        state.range.span.start, state.range.generation = self._tombstones[id]
        self.env.directory.state.put_replica(state)
        self.logs_to_empty.append(id)

    def _reshape(self, replica: Replica, reshape: Reshape) -> MachineState:
        state = replica.machine.save()
        if reshape.HasField("split_off"):
            new = reshape.split_off
            assert new.id not in self._tombstones, f"range {new.id} was here before its split"
            state, right_state = machines.split(state, new.span.start, reshape.left_size)
            self.env.directory.state.put_replica(ReplicaState(range=new, machine=right_state))
            # If this is a replay, the new replica finds the term, vote and log that it had saved.
            right = self.open(ReplicaState(range=new, machine=right_state))
            if replica.leadership is not None:
                right.campaign_now()
        elif reshape.HasField("absorbed"):
            right = self[reshape.absorbed.id]
            assert right.descriptor == reshape.absorbed and not right.installing
            state = machines.merge(state, right.machine.save())
            self.remove(right.id, right.span.start, reshape.range.generation)
        return state
