"""A data directory names its format, its node and its cluster."""

from random import Random

from kvstore.errors import NodeError
from kvstore.protocol import protos
from kvstore.storage import checksum, log, state
from kvstore.storage.checksum import Corrupt, seal
from kvstore.storage.disk import Changes, Disk, DiskFull
from kvstore.storage.journal import Journal
from kvstore.storage.log import LogStore
from kvstore.storage.state import StateStore
from kvstore.v1.stored_pb2 import Identity, Member

FORMAT = 2
"""It is also the highest cluster version that this release knows. docs/formats.md lists them."""


class DataDirectory:
    def __init__(self, disk: Disk) -> None:
        self.disk = disk
        self.highest_format = FORMAT
        log_database = disk.open("log.mdb", log.TABLES)
        row = checksum.get(log_database.current(), "meta", b"identity")
        self.identity = Identity.FromString(row or b"")
        if row is not None and not 0 < self.identity.format <= FORMAT:
            raise NodeError(
                f"{disk.name} is in format {self.identity.format}, and this kvstore reads formats "
                f"up to {FORMAT}; use the release that wrote it, or a later one"
            )
        self.journal = Journal(disk, log_database, log.TABLES)
        self.log = LogStore(self.journal)
        self.state = StateStore(disk.open("state.mdb", state.TABLES))
        has_replicas = any(self.state["replicas"].scan(b"", b"\xff"))
        if row is None and has_replicas:
            raise Corrupt(f"log.mdb in {disk.name} has been lost")
        if row is not None and self.state["meta"].get(b"id") != self.identity.node.directory_id:
            raise Corrupt(f"state.mdb in {disk.name} has been lost or is another node's")

    async def claim(self, node: Member, cluster_name: str, random: Random) -> None:
        """Make an empty directory this node's, or check that it already is."""
        name, known = self.disk.name, self.identity.node
        if not self.identity.format:
            known.CopyFrom(node)
            known.directory_id = random.randbytes(16)
            self.identity.format, self.identity.cluster_name = self.highest_format, cluster_name
            self.state["meta"].put(b"id", known.directory_id)
            await self.save_identity()
        check_owner(name, self.identity, node, cluster_name)

    async def raise_format(self, format: int) -> None:
        """While the node runs. No format so far needs any data rewritten."""
        raised = protos.copy(self.identity)
        raised.format = format
        await self.log.save_with_next_write(b"identity", raised.SerializeToString())
        self.identity.format = format

    async def save_identity(self) -> None:
        """Checkpoints the state first, so the identity never promises more than is there."""
        row = seal(b"identity", self.identity.SerializeToString())
        try:
            await self.state.checkpoint()
            await self.log.write([], clock_ceiling=0)  # the metadata
            await self.journal.commit([Changes("meta", [row])])
        except DiskFull:
            raise NodeError(f"the disk of {self.disk.name} is full; make room") from None


def check_owner(directory: str, identity: Identity, node: Member, cluster_name: str) -> None:
    known, owner = identity.node, identity.cluster_name
    remedy = "use that cluster's configuration, or another data_dir"
    if known.id != node.id:
        raise NodeError(
            f"{directory} belongs to node {known.id}, not to node {node.id}; "
            "start each node on its own directory"
        )
    if owner != cluster_name:
        which = f"named {owner!r}" if owner else "which has no name"
        raise NodeError(f"{directory} belongs to another cluster, {which}; {remedy}")
    if not cluster_name and known.address != node.address:
        which = f"whose node {known.id} is at {known.address}"
        raise NodeError(f"{directory} belongs to another cluster, {which}; {remedy}")
