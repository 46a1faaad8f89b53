"""The cluster's nodes, by the newest metadata that this one has seen.

    ADDED ---> JOINING ---> ACTIVE <---> DRAINING ---> REMOVED

Metadata spreads with the envelopes between nodes, and a node takes no message from a sender whose
metadata is newer than its own. It stores new metadata before it sends anything under it.
"""

import hashlib
from collections.abc import Callable

from kvstore.config import Config
from kvstore.protocol import protos
from kvstore.protocol.keyspace import ROOT_RANGE
from kvstore.server import audit_log
from kvstore.storage.log import LogStore
from kvstore.v1.stored_pb2 import ClusterMetadata, InitialConfig, Member
from txn.errors import unavailable

RELAYING_VERSION = WATCH_START_VERSION = 2
"""The cluster versions from which `Relayed` and `ReadChanges.find_start` may be sent."""

_ROOT_REPLICAS = 3


def cluster_id_of(initial: InitialConfig) -> bytes:
    return hashlib.sha256(b"".join(m.directory_id for m in initial.metadata.members)).digest()[:16]


def member_of(metadata: ClusterMetadata, id: int) -> Member | None:
    return next((member for member in metadata.members if member.id == id), None)


def ids_of(metadata: ClusterMetadata, *standings: Member.Standing) -> list[int]:
    return [member.id for member in metadata.members if member.standing in standings]


def zone_of(member: Member) -> str:
    """A node without a zone counts as a zone of its own."""
    return member.zone or f"\0{member.id}"


def wanted_voters(metadata: ClusterMetadata, range_id: int | None = None) -> int:
    """A node that is down still counts. Only draining or removing a node lowers the number."""
    least = _ROOT_REPLICAS if range_id == ROOT_RANGE else 1
    return min(max(metadata.replicas, least), len(ids_of(metadata, Member.ACTIVE)))


class Nodes:
    def __init__(self, me: int, config: Config, log: LogStore) -> None:
        self.me = me
        self._configured = {node.id: node.address for node in config.nodes}
        self._log = log
        self.on_change: Callable[[], None] = lambda: None
        self._read()

    @property
    def metadata(self) -> ClusterMetadata:
        return self._log.metadata

    @property
    def is_saved(self) -> bool:
        return not self._log.has_unsaved_metadata

    def check_open(self, *, to_restoring: bool) -> None:
        """During a restore the cluster takes its writes and nothing else."""
        if self.is_restoring and not to_restoring:
            message = "a restore is under way; if `kvctl restore` has stopped, run it again"
            raise unavailable(message)
        if to_restoring and not (self.is_restoring and self.metadata.restoration.is_cleared):
            raise unavailable("no restore is under way")

    def adopt(self, metadata: ClusterMetadata) -> None:
        if metadata.edition > self.metadata.edition:
            audit_log.changed(self.metadata.users, metadata.users)
            self._log.metadata = protos.copy(metadata)
            self._read()
            self.on_change()

    def _read(self) -> None:
        metadata = self.metadata
        began, ended = metadata.restoration.began, metadata.restoration.ended
        self.is_restoring = bool(began and not ended)
        self.restored_from, self.restored_at = (began, ended) if ended else (0, 0)
        self.version = max(1, metadata.version)
        """Every member knows the commands, messages and formats of this cluster version."""
        self.is_removed = self.me in ids_of(metadata, Member.REMOVED)
        self.holders = ids_of(metadata, Member.ACTIVE, Member.DRAINING)
        """The nodes that may hold replicas."""
        self.other_holders = [id for id in self.holders if id != self.me]
        # Configured addresses win, so that nodes find each other after all have moved.
        self.addresses = {
            member.id: self._configured.get(member.id, member.address)
            for member in metadata.members
            if member.standing not in (Member.ADDED, Member.REMOVED)
        }
