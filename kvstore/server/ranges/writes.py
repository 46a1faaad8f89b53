"""What a node does with a write, or a step of a commit, for a range that it leads."""

from collections.abc import Awaitable
from contextlib import suppress

from google.protobuf.message import Message

from kvstore.protocol.keyspace import METADATA, NODES
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.router import Handler, NotLeader
from kvstore.server.ranges.leader.leadership import Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.kv_pb2 import PreparedRequest, PreparedResponse
from kvstore.v1.peer_pb2 import AwaitRelease, Coordinate, Recover
from txn.context import RequestContext
from txn.coordinator import Coordinator
from txn.errors import Refused
from txn.machine.records import is_held
from txn.recovery import Recovery
from txn.spans import Span
from txn.store.outcomes import issue_time
from txn.v1.commands_pb2 import ComputeDigest, Decide, Done, Forget, Prepare, Probe, Resolve, Settle
from txn.v1.data_pb2 import Failure, Outcome, Write


class RangeWrites:
    def __init__(self, replicas: Replicas, peers: Peers, coordinator: Coordinator) -> None:
        self._peers = peers
        self._nodes = peers.nodes
        self._replicas = replicas
        self._clock = replicas.env.clock
        self._coordinator = coordinator
        self._recovery = Recovery(coordinator)

    def handlers(self) -> dict[type[Message], Handler]:
        return {
            Write: self._write,
            Prepare: self._submit_data,
            PreparedRequest: self._list_prepared,
            **dict.fromkeys((Probe, Decide, Resolve, Forget, Settle, ComputeDigest), self._submit),
            Coordinate: self._coordinate,
            Recover: self._recover,
            AwaitRelease: self._await_release,
        }

    def _leadership(self, key: bytes) -> Leadership:
        return self._replicas.leading(key)[1]

    def _submit(self, key: bytes, command: Message, ctx: RequestContext) -> Awaitable[Message]:
        return self._leadership(key).submit(command, ctx)

    def _write(self, key: bytes, write: Write, ctx: RequestContext) -> Awaitable[Message]:
        return (self._decide_external if write.phase else self._submit_data)(key, write, ctx)

    async def _decide_external(self, key: bytes, write: Write, ctx: RequestContext) -> Message:
        leadership = self._leadership(key)
        outcome: Outcome = await leadership.submit(write, ctx)
        for record in list(leadership.machine.records.external_at(key)):
            if record.version or record.rolled_back:
                with suppress(Refused):  # the recovery sweeper will finish it
                    await self._recovery.recover(
                        record.txn, Span.around(key), RequestContext.lasting(0.2)
                    )
        return outcome

    async def _list_prepared(
        self, key: bytes, request: PreparedRequest, ctx: RequestContext
    ) -> Message:
        leadership, response = self._leadership(key), PreparedResponse()
        await leadership.confirm_read()
        for record in leadership.machine.records.held():
            age_ns = max(0, self._clock.now() - record.held_at)
            gid, began = record.txn.anchor[1:], issue_time(record.txn.id)
            response.transactions.add(gid=gid, version=record.held_at, age_ns=age_ns, began=began)
        return response

    def _submit_data(
        self, key: bytes, command: Write | Prepare, ctx: RequestContext
    ) -> Awaitable[Message]:
        replica, leadership = self._replicas.leading(key)
        if not key.startswith(NODES):
            write = command.write if isinstance(command, Prepare) else command
            self._nodes.check_open(to_restoring=write.restoring)
        # The metadata is small, and adding a node is a way to make room.
        if key != METADATA or self._peers.disk_is_full:
            self._check_room(replica)
        if isinstance(command, Prepare):
            for other in command.record.participants[1:]:
                id = self._replicas.env.route_table.route_of(other.key).id
                leadership.range_load.partners.commits[id] += command.write.bundle.size or 1
        return leadership.submit(command, ctx)

    def _check_room(self, replica: Replica) -> None:
        """What room a full disk has left is for elections and reads, so no write may need it."""
        peers, members = self._peers, replica.raft.log.members
        if not (full := [id for id in members.voters if peers.is_full(id) and peers.is_up(id)]):
            return
        if not members.is_quorum([*filter(peers.takes_writes, members.voters)]):
            raise Refused(Failure.STORAGE_FULL, f"the disk of node {min(full)} is full; make room")
        if peers.disk_is_full:
            raise NotLeader  # it is handing over

    async def _coordinate(self, key: bytes, request: Coordinate, ctx: RequestContext) -> Outcome:
        self._leadership(key)
        return await self._coordinator.commit(request.write, ctx)

    async def _recover(self, key: bytes, request: Recover, ctx: RequestContext) -> Done:
        record = self._leadership(key).machine.records.get(request.txn.id)
        if record is None or not is_held(record):
            await self._recovery.recover(request.txn, Span.of(request.span), ctx)
        return Done()

    async def _await_release(self, key: bytes, request: AwaitRelease, ctx: RequestContext) -> Done:
        await self._leadership(key).lock_waits.await_release(request.txn_id, ctx)
        return Done()
