"""Spreads leaders over the nodes, and tells every node where they are."""

import asyncio
from collections import Counter

from kvstore.server.atlas import Atlas
from kvstore.server.leadership import Leadership
from kvstore.server.peers import Peers
from kvstore.server.replica import Replica
from kvstore.v1.peer_pb2 import Lead
from raft.progress import Mode

_INTERVAL_SECONDS = 1.0
_HANDOVER_SECONDS = 1.5
_CAUGHT_UP_ENTRIES = 64


class Balancer:
    def __init__(self, replicas: dict[int, Replica], atlas: Atlas, peers: Peers) -> None:
        self._replicas = replicas
        self._atlas = atlas
        self._peers = peers

    def on_leader_change(self, replica: Replica) -> None:
        self._atlas.note_leader(replica.id, replica.raft.leader_id or 0, replica.raft.term)
        if replica.leadership is not None:
            self._announce(replica)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            for replica, _ in self._led():
                self._announce(replica)  # in case it was lost
            movable = [(r, leadership) for r, leadership in self._led() if not leadership.pinned]
            self._shed(movable, margin=2)

    async def hand_over_all(self) -> None:
        errand_end = asyncio.get_running_loop().time() + _HANDOVER_SECONDS
        while asyncio.get_running_loop().time() < errand_end and self._shed(self._led(), None):
            await self._atlas.changed.wait(0.05)

    def _led(self) -> list[tuple[Replica, Leadership]]:
        return [(r, r.leadership) for r in self._replicas.values() if r.leadership is not None]

    def _announce(self, replica: Replica) -> None:
        self._peers.announce(Lead(range=replica.descriptor, term=replica.raft.term))

    def _shed(self, led: list[tuple[Replica, Leadership]], margin: int | None) -> bool:
        """Hand ranges to nodes that lead `margin` fewer, or to any. Returns whether it tried."""
        load = Counter(route.leader for route in self._atlas.routes)
        own = len(led)
        for replica, leadership in led:
            leader, floor = leadership.leader, replica.raft.log.commit - _CAUGHT_UP_ENTRIES
            fit = [
                node
                for node, progress in leader.followers.items()
                if self._peers.is_up(node)
                and leader.hears(node)
                and progress.mode is Mode.STREAMING
                and progress.match >= max(floor, 1)
            ]
            successor = min(fit, key=load.__getitem__, default=None)
            if successor is not None and (margin is None or own - load[successor] >= margin):
                leader.hand_over(successor)
                load[successor] += 1
                own -= 1
        return own < len(led)
