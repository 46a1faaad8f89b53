"""How new nodes become a cluster, or join one.

An empty directory may belong to a node that never ran, or to one that voted and was then wiped, and
the node itself cannot tell. So each directory gets a random id, and a node id is bound to one for
good. The founders take part in nothing until each has heard from *every* other; their directory ids
make the charter. A later node waits until the roster names its directory. A wiped node finds that
the roster names another, and stops.
"""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from itertools import count, pairwise

from google.protobuf.message import DecodeError

from kvstore.config import Config, NodeConfig
from kvstore.errors import NodeError, NodeRemoved
from kvstore.net.streams import MEET, Disconnected, Network, Stream
from kvstore.protocol import keyspace, protos
from kvstore.server.peers.nodes import member_of, wanted_voters, zone_of
from kvstore.server.upkeep import placement
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import Introduction
from kvstore.v1.stored_pb2 import Charter, Identity, Member, RangeDescriptor, ReplicaState, Roster
from txn.clock import SECOND
from txn.v1.commands_pb2 import MachineState

log = logging.getLogger(__name__)


def cluster_id_of(charter: Charter) -> bytes:
    return hashlib.sha256(b"".join(m.directory_id for m in charter.roster.members)).digest()[:16]


def propose(config: Config) -> Charter:
    charter = Charter(name=config.name, max_clock_offset_ns=round(config.max_clock_offset * SECOND))
    roster = charter.roster
    for node in sorted(config.nodes, key=lambda node: node.id):
        roster.members.add(id=node.id, address=node.address, zone=node.zone)
    roster.edition, roster.replicas = 1, config.replicas
    roster.least_voters = wanted_voters(roster)

    bounds = pairwise([b"", *config.splits, b""])
    spans = [keyspace.SYSTEM_SPAN, *(keyspace.inner_span(start, end) for start, end in bounds)]
    homes = {member.id: placement.Node(zone_of(member)) for member in roster.members}
    wanted = [wanted_voters(roster, id) for id in range(len(spans))]
    *others, root = placement.first_replicas(homes, wanted[1:] + wanted[:1])
    for id, (span, replicas) in enumerate(zip(spans, [root, *others], strict=True)):
        charter.ranges.add(
            id=id,
            span=span.message(),
            replicas=replicas,
            generation=1,
            right_id=id + 1 if id + 1 < len(spans) else 0,
            boundary=RangeDescriptor.KEPT,
        )
    return charter


async def meet(
    network: Network, address: str, greeting: Introduction, troubles: dict[str, str] | None = None
) -> Introduction | None:
    """`troubles` gets what is known of why there was no answer, by address."""
    try:
        with closing(network.open(address, MEET)) as stream:
            await stream.wait_connected()
            async with asyncio.timeout(2):
                await stream.send(greeting.SerializeToString())
                return Introduction.FromString(await stream.receive())
    except (Disconnected, TimeoutError, DecodeError) as error:
        if troubles is not None and str(error):
            troubles[address] = f" ({error})"
        return None


class Founding:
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
        """Set once this node can change the roster."""

    async def serve(self, stream: Stream) -> None:
        with suppress(Disconnected, DecodeError):
            caller = Introduction.FromString(await stream.receive()).identity
            is_new = not caller.HasField("charter")
            if self.admit and is_new and caller.cluster_name == self._identity.cluster_name:
                await self.admit(caller)
            await stream.send(self._introduction().SerializeToString())
            await stream.receive()  # until the caller has read it and hangs up

    async def charter(self) -> Charter:
        identity = self._identity
        if not identity.HasField("charter"):
            charter, self._directory.log.roster = await self._agree()
            for descriptor in charter.ranges:
                if identity.node.id in descriptor.replicas:
                    machine = MachineState(span=descriptor.span)
                    self._directory.state.put_replica(
                        ReplicaState(range=descriptor, machine=machine)
                    )
            identity.charter.CopyFrom(charter)
            await self._directory.save_identity()
            log.info("is a member of cluster %s", cluster_id_of(charter).hex())
        return identity.charter

    def _introduction(self) -> Introduction:
        if self._identity.HasField("charter"):
            return Introduction(identity=self._identity, roster=self._directory.log.roster)
        return Introduction(identity=self._identity, proposal=self._proposal)

    async def _agree(self) -> tuple[Charter, Roster]:
        me = self._identity.node
        others = [node for node in self._config.nodes if node.id != me.id]
        if self._join and not others:
            raise NodeError("--join needs a configuration that names a node of the cluster too")
        for attempt in count():
            # All answers come from one round, so that no two charters can share a directory.
            greeting, troubles = self._introduction(), dict[str, str]()
            calls = [meet(self._network, node.address, greeting, troubles) for node in others]
            answers = dict(zip(others, await asyncio.gather(*calls), strict=True))
            heard = {node: answer for node, answer in answers.items() if answer is not None}
            members = [answer for answer in heard.values() if answer.identity.HasField("charter")]
            if members:
                newest = max(members, key=lambda answer: answer.roster.edition)
                if self._is_admitted(newest):
                    return newest.identity.charter, newest.roster
                awaited = f"`kvctl node add --id {me.id} --address {me.address}` to take effect"
            else:
                if charter := self._found(heard, is_everyone=len(heard) == len(others)):
                    return charter, charter.roster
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

    def _found(self, heard: dict[NodeConfig, Introduction], is_everyone: bool) -> Charter | None:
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
                return None  # it is waiting to join a cluster, so there must be one
            if answer.proposal != self._proposal:
                raise NodeError(
                    f"node {node.id} has another name, node list, replicas, splits or "
                    "max_clock_offset; give all nodes the same configuration"
                )
            directories[node.id] = answer.identity.node.directory_id
        if not is_everyone:
            return None
        charter = protos.copy(self._proposal)
        for member in charter.roster.members:
            member.directory_id = directories[member.id]
        formats = [self._identity.format, *(answer.identity.format for answer in heard.values())]
        if min(formats) > 1:  # a founder of the first release would make a charter without it
            charter.roster.version = min(formats)
        return charter

    def _is_admitted(self, answer: Introduction) -> bool:
        me, other = self._identity.node, answer.identity
        listed = member_of(answer.roster, me.id)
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
        elif answer.roster.version > self._identity.format:
            problem = (
                f"the cluster is at version {answer.roster.version}, and an older release has made "
                f"{self._directory.disk.name}.\nDelete it, and start the release that the other "
                "nodes run."
            )
        elif listed.address == me.address:
            return False
        else:
            problem = (
                f"node {me.id} was added at {listed.address}, not at {me.address}; add it again"
            )
        raise NodeError(problem)
