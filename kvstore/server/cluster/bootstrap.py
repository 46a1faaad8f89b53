"""How new nodes become a cluster, or join one.

An empty directory may belong to a node that never ran, or to one that voted and was then wiped, and
the node itself cannot tell. So each directory gets a random id, and a node id is bound to one for
good. The nodes of a new cluster take part in nothing until each has heard from *every* other, and
their directory ids go into the initial configuration. A later node waits until the cluster metadata
names its directory. A wiped node finds that the metadata names another directory, and stops.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from itertools import count, pairwise

from google.protobuf.message import DecodeError

from kvstore.config import Config, NodeConfig
from kvstore.errors import NodeError, NodeRemoved
from kvstore.net.streams import MEET, Disconnected, Network, Stream
from kvstore.protocol import keyspace, protos
from kvstore.server.peers.nodes import cluster_id_of, member_of, wanted_voters, zone_of
from kvstore.server.upkeep import placement
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import Handshake
from kvstore.v1.stored_pb2 import (
    ClusterMetadata,
    Identity,
    InitialConfig,
    Member,
    RangeDescriptor,
    ReplicaState,
)
from txn.clock import SECOND
from txn.v1.commands_pb2 import MachineState

log = logging.getLogger(__name__)


def propose(config: Config) -> InitialConfig:
    initial = InitialConfig(
        name=config.name, max_clock_offset_ns=round(config.max_clock_offset * SECOND)
    )
    metadata = initial.metadata
    for node in sorted(config.nodes, key=lambda node: node.id):
        metadata.members.add(id=node.id, address=node.address, zone=node.zone)
    metadata.edition, metadata.replicas = 1, config.replicas
    metadata.least_voters = wanted_voters(metadata)

    bounds = pairwise([b"", *config.splits, b""])
    spans = [keyspace.SYSTEM_SPAN, *(keyspace.inner_span(start, end) for start, end in bounds)]
    homes = {member.id: placement.Node(zone_of(member)) for member in metadata.members}
    wanted = [wanted_voters(metadata, id) for id in range(len(spans))]
    *others, root = placement.first_replicas(homes, wanted[1:] + wanted[:1])
    for id, (span, replicas) in enumerate(zip(spans, [root, *others], strict=True)):
        initial.ranges.add(
            id=id,
            span=span.message(),
            replicas=replicas,
            generation=1,
            right_id=id + 1 if id + 1 < len(spans) else 0,
            boundary=RangeDescriptor.KEPT,
        )
    return initial


async def shake_hands(
    network: Network, address: str, handshake: Handshake, troubles: dict[str, str] | None = None
) -> Handshake | None:
    """If there is no answer, the reason is put in `troubles` under the address."""
    try:
        with closing(network.open(address, MEET)) as stream:
            await stream.wait_connected()
            async with asyncio.timeout(2):
                await stream.send(handshake.SerializeToString())
                return Handshake.FromString(await stream.receive())
    except (Disconnected, TimeoutError, DecodeError) as error:
        if troubles is not None and str(error):
            troubles[address] = f" ({error})"
        return None


class Bootstrap:
    def __init__(
        self, config: Config, directory: DataDirectory, network: Network, join: bool
    ) -> None:
        self._directory = directory
        self._identity = directory.identity
        self._network = network
        self._config = config
        self._join = join
        self._proposal = None if join else propose(config)
        self.admit: Callable[[Identity], Awaitable[None]] | None = None
        """Admits a node that asks to join. It is set once this node can change the metadata."""

    async def serve(self, stream: Stream) -> None:
        with suppress(Disconnected, DecodeError):
            caller = Handshake.FromString(await stream.receive()).identity
            is_new = not caller.HasField("initial_config")
            if self.admit and is_new and caller.cluster_name == self._identity.cluster_name:
                await self.admit(caller)
            await stream.send(self._handshake().SerializeToString())
            await stream.receive()  # until the caller has read it and hangs up

    async def run(self) -> None:
        """Returns once the data directory belongs to a cluster."""
        identity, state = self._identity, self._directory.state
        if identity.HasField("initial_config"):
            return
        initial, self._directory.log.metadata = await self._agree()
        for descriptor in initial.ranges:
            if identity.node.id in descriptor.replicas:
                machine = MachineState(span=descriptor.span)
                state.put_replica(ReplicaState(range=descriptor, machine=machine))
        identity.initial_config.CopyFrom(initial)
        await self._directory.save_identity()
        log.info("is a member of cluster %s", cluster_id_of(initial).hex())

    def _handshake(self) -> Handshake:
        if self._identity.HasField("initial_config"):
            return Handshake(identity=self._identity, metadata=self._directory.log.metadata)
        return Handshake(identity=self._identity, proposal=self._proposal)

    async def _agree(self) -> tuple[InitialConfig, ClusterMetadata]:
        me = self._identity.node
        others = [node for node in self._config.nodes if node.id != me.id]
        if self._join and not others:
            raise NodeError("--join needs a configuration that names a node of the cluster too")
        for attempt in count():
            # All answers come from one round, so that no directory can end up in two clusters.
            handshake, troubles = self._handshake(), dict[str, str]()
            calls = [
                shake_hands(self._network, node.address, handshake, troubles) for node in others
            ]
            answers = dict(zip(others, await asyncio.gather(*calls), strict=True))
            heard = {node: answer for node, answer in answers.items() if answer is not None}
            members = [
                answer for answer in heard.values() if answer.identity.HasField("initial_config")
            ]
            if members:
                newest = max(members, key=lambda answer: answer.metadata.edition)
                if self._is_admitted(newest):
                    return newest.identity.initial_config, newest.metadata
                awaited = f"`kvctl node add --id {me.id} --address {me.address}` to take effect"
            else:
                if initial := self._agreed_by(heard, is_everyone=len(heard) == len(others)):
                    return initial, initial.metadata
                silent = [
                    f"node {n.id} at {n.address}{troubles.get(n.address, '')}"
                    for n in others
                    if n not in heard
                ]
                need = (
                    "any node of the cluster" if self._join else "all nodes of a new cluster, once"
                )
                awaited = f"{need}: {', '.join(silent) or 'none has started one'}"
            if attempt % 100 == (0 if self._join else 20):
                log.info("waiting for %s", awaited)
            await asyncio.sleep(0.1)
        raise AssertionError

    def _agreed_by(
        self, heard: dict[NodeConfig, Handshake], is_everyone: bool
    ) -> InitialConfig | None:
        if self._proposal is None:
            return None
        directories = {self._identity.node.id: self._identity.node.directory_id}
        for node, answer in heard.items():
            if answer.identity.node.id != node.id:
                raise NodeError(
                    f"node {answer.identity.node.id} answers at {node.address}, where node "
                    f"{node.id} should; give all nodes the same configuration"
                )
            if not answer.HasField("proposal"):
                return None  # that node waits to join a cluster, so one exists already
            if answer.proposal != self._proposal:
                raise NodeError(
                    f"node {node.id} has another name, node list, replicas, splits or "
                    "max_clock_offset; give all nodes the same configuration"
                )
            directories[node.id] = answer.identity.node.directory_id
        if not is_everyone:
            return None
        initial = protos.copy(self._proposal)
        for member in initial.metadata.members:
            member.directory_id = directories[member.id]
        formats = [self._identity.format, *(answer.identity.format for answer in heard.values())]
        if min(formats) > 1:  # all must agree, and the first release leaves the version out
            initial.metadata.version = min(formats)
        return initial

    def _is_admitted(self, answer: Handshake) -> bool:
        me, other = self._identity.node, answer.identity
        listed = member_of(answer.metadata, me.id)
        if other.cluster_name != self._identity.cluster_name:
            problem = (
                f"node {other.node.id} belongs to a cluster of another name; give them the same"
            )
        elif listed is None:
            if self._join:
                return False
            problem = (
                f"node {other.node.id} belongs to a cluster that has no node {me.id}.\n"
                f"Run `kvctl node add --id {me.id} --address {me.address}`, and add --join here."
            )
        elif listed.standing == Member.REMOVED:
            raise NodeRemoved(f"node {me.id} has been removed, and an id is never used again")
        elif listed.directory_id == me.directory_id:
            return True
        elif listed.directory_id:
            problem = (
                f"{self._directory.disk.name} is new, but the cluster knows node {me.id} by "
                "another directory, so it has lost its votes.\nStart it on its original data "
                f"directory, or add it under a new id and run `kvctl node remove {me.id}`."
            )
        elif answer.metadata.version > self._identity.format:
            problem = (
                f"the cluster is at version {answer.metadata.version}, and an older release has "
                f"made {self._directory.disk.name}.\nDelete it, and start the release that the "
                "other nodes run."
            )
        elif listed.address == me.address:
            return False
        else:
            problem = (
                f"node {me.id} was added at {listed.address}, not at {me.address}; add it again"
            )
        raise NodeError(problem)
