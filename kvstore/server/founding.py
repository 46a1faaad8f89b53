"""How new nodes become a cluster.

An empty directory may belong to a node that never ran, or to one that voted and was then wiped, and
the node itself cannot tell. So each directory gets a random id, and a new node takes part in
nothing until it has heard from *every* other. Their directory ids make the charter, which it stores
first. A wiped node finds that its peers' charter names another directory, and stops.
"""

import asyncio
import hashlib
import logging
from contextlib import closing, suppress
from itertools import count, pairwise

from google.protobuf.message import DecodeError

from kvstore import keyspace
from kvstore.config import Config
from kvstore.errors import NodeError
from kvstore.net.streams import MEET, Disconnected, Network, Stream
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import Introduction
from kvstore.v1.stored_pb2 import Charter, Member, ReplicaState
from txn.clock import SECOND
from txn.v1.commands_pb2 import MachineState

log = logging.getLogger(__name__)


def cluster_id_of(charter: Charter) -> bytes:
    return hashlib.sha256(b"".join(m.directory_id for m in charter.members)).digest()[:16]


def propose(config: Config) -> Charter:
    """The first ranges, dealt round the nodes."""
    nodes = sorted(config.nodes, key=lambda node: node.id)
    charter = Charter(
        name=config.name,
        members=[Member(id=node.id, address=node.address) for node in nodes],
        max_clock_offset_ns=round(config.max_clock_offset * SECOND),
    )
    for number, (start, end) in enumerate(pairwise([b"", *config.splits, b""])):
        places = range(number, number + min(config.replicas, len(nodes)))
        charter.ranges.add(
            id=number + 1,
            span=keyspace.inner_span(start, end).message(),
            replicas=[nodes[place % len(nodes)].id for place in places],
        )
    return charter


class Founding:
    def __init__(self, config: Config, directory: DataDirectory, network: Network) -> None:
        self._directory = directory
        self._network = network
        self._proposal = propose(config)

    async def serve(self, stream: Stream) -> None:
        with suppress(Disconnected):
            await stream.receive()
            await stream.send(self._introduction())
            await stream.receive()  # until the caller has read it and hangs up

    async def charter(self) -> Charter:
        identity = self._directory.identity
        if not identity.HasField("charter"):
            charter = await self._agree()
            for descriptor in charter.ranges:
                if identity.node.id in descriptor.replicas:
                    state = ReplicaState(
                        range=descriptor, machine=MachineState(span=descriptor.span)
                    )
                    self._directory.state["replicas"].put(
                        descriptor.id.to_bytes(8), state.SerializeToString()
                    )
            identity.charter.CopyFrom(charter)
            await self._directory.save_identity()
            log.info("founded cluster %s", cluster_id_of(charter).hex())
        return identity.charter

    def _introduction(self) -> bytes:
        identity = self._directory.identity
        return Introduction(identity=identity, proposal=self._proposal).SerializeToString()

    async def _agree(self) -> Charter:
        charter = Charter()
        charter.CopyFrom(self._proposal)
        for attempt in count(1):
            # All answers come from one round, so that no two charters can share a directory.
            answers = await asyncio.gather(*map(self._meet, charter.members))
            silent = []
            for member, answer in zip(charter.members, answers, strict=True):
                if answer is None:
                    silent.append(f"node {member.id} at {member.address}")
                else:
                    self._check(member, answer)
                    member.directory_id = answer.identity.node.directory_id
            if not silent:
                break
            if attempt % 100 == 20:
                log.info(
                    "a new cluster needs all its nodes once; waiting for %s", ", ".join(silent)
                )
            await asyncio.sleep(0.1)
        return charter

    async def _meet(self, member: Member) -> Introduction | None:
        if member.id == self._directory.identity.node.id:
            return Introduction.FromString(self._introduction())
        with (
            suppress(Disconnected, TimeoutError, DecodeError),
            closing(self._network.open(member.address, MEET)) as stream,
        ):
            async with asyncio.timeout(2):
                await stream.send(self._introduction())
                return Introduction.FromString(await stream.receive())
        return None

    def _check(self, member: Member, answer: Introduction) -> None:
        me, other = self._directory.identity.node, answer.identity
        if other.node.id != member.id:
            raise NodeError(
                f"node {other.node.id} answers at {member.address}, where node {member.id} "
                "should; give all nodes the same configuration"
            )
        if other.HasField("charter"):
            if me.directory_id not in [known.directory_id for known in other.charter.members]:
                raise NodeError(
                    f"{self._directory.disk.name} is new, but node {member.id} belongs to a "
                    f"cluster that was founded without it, so node {me.id} has lost its votes.\n"
                    "Start it on its original data directory; it cannot rejoin from an empty one."
                )
        elif answer.proposal != self._proposal:
            raise NodeError(
                f"node {member.id} has another name, node list, replicas, splits or "
                "max_clock_offset; give all nodes the same configuration"
            )
