"""Which cluster a client talks to. It is chosen once, and kept for the client's whole life.

An address says nothing of who answers there: a node may have been wiped, or replaced by one of
another cluster. So the endpoints vote. One that is silent counts for the cluster that lists it as
a member, which also spares a client any wait when the first answer accounts for most endpoints.
"""

import logging
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from kvstore.errors import InvalidRequest
from kvstore.text import quote
from kvstore.v1.admin_pb2 import StatusResponse
from kvstore.v1.kv_pb2 import Topology

DEFAULT_ENDPOINTS = ["127.0.0.1:7401", "127.0.0.1:7402", "127.0.0.1:7403"]
"""They are a guess, so it is no surprise if a cluster has only one of them."""

_PATIENCE_SECONDS = 2.0
"""How long to wait, after the first answer, for endpoints that could still outvote it."""
_LONGEST_GAP_SECONDS = 0.5
"""If nobody has waited for this long, nobody may have listened either, so the wait starts again."""

log = logging.getLogger(__name__)


class Cluster(NamedTuple):
    """A cluster as one of its nodes describes it."""

    id: bytes
    name: str | None
    """None if the node's release is too old to say."""
    addresses: Collection[str]

    @staticmethod
    def of(answer: Topology | StatusResponse) -> "Cluster":
        name = answer.cluster_name if answer.HasField("cluster_name") else None
        if isinstance(answer, Topology):
            return Cluster(answer.cluster_id, name, [*answer.addresses.values()])
        return Cluster(answer.cluster_id, name, [n.address for n in answer.nodes if not n.stranger])

    def __str__(self) -> str:
        return f"cluster {quote(self.name.encode()) + ' ' if self.name else ''}({self.id.hex()})"


class Pin:
    def __init__(self, wanted: str = "") -> None:
        """`wanted` is a cluster's name, or its id in hex."""
        self._wanted = wanted
        self.cluster: Cluster | None = None
        self._first_answer_at: float | None = None
        self._asked_at = 0.0

    def accepts(self, cluster: Cluster) -> bool:
        return self.cluster is not None and cluster.id == self.cluster.id

    def objection_to(self, cluster: Cluster) -> str:
        """Why a node of it can never be used. Empty if it is used, or may yet be."""
        if self.cluster is not None:
            ours = f"and this client talks to {self.cluster}"
            return "" if self.accepts(cluster) else f"it belongs to {cluster}, {ours}"
        if self._wanted in ("", cluster.name, cluster.id.hex()):
            return ""
        if cluster.name is None:
            return f"its release does not tell its cluster's name; give the id, {cluster.id.hex()}"
        return f"it belongs to {cluster}, not to {quote(self._wanted.encode())}"

    def choose(
        self,
        endpoints: Collection[str],
        answers: Mapping[str, Cluster],
        failed: Collection[str],
        now: float,
    ) -> None:
        """Call as answers come in, and now and then. Raises InvalidRequest if they are tied."""
        if self.cluster is not None:
            return
        fit = {at: cluster for at, cluster in answers.items() if not self.objection_to(cluster)}
        if not fit or now - self._asked_at > _LONGEST_GAP_SECONDS:
            self._first_answer_at = None
        self._asked_at = now
        if not fit:
            return
        first_at = self._first_answer_at = self._first_answer_at or now

        clusters = {cluster.id: cluster for cluster in fit.values()}
        silent = {*endpoints} - answers.keys()
        votes = Counter(cluster.id for cluster in fit.values())
        votes.update({id: len(silent & {*cluster.addresses}) for id, cluster in clusters.items()})
        (best, most), *others = votes.most_common()
        is_final = silent <= {*failed} or now - first_at > _PATIENCE_SECONDS
        is_tied = bool(others) and others[0][1] == most
        if not is_tied and (2 * most > len({*endpoints}) or is_final):
            self.cluster = self.cluster or clusters[best]  # another thread may have been quicker
            if 2 * most < len({*endpoints}) and not self._wanted and endpoints != DEFAULT_ENDPOINTS:
                log.warning(
                    "most endpoints are silent and no members of %s, which is used all the same; "
                    "correct the endpoints, or give `cluster` (KVSTORE_CLUSTER)",
                    self.cluster,
                )
        elif is_final:
            found = "; ".join(f"{at} is in {cluster}" for at, cluster in fit.items())
            raise InvalidRequest(
                f"the endpoints belong to different clusters: {found}. Give those of one cluster, "
                "or give its name or id as `cluster` (KVSTORE_CLUSTER)"
            )
