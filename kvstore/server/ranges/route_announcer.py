"""Tells all nodes about the ranges that this one leads: when they change, and periodically."""

import asyncio
from itertools import count

from kvstore.protocol.keyspace import ROOT_RANGE
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.ranges.leader.leadership import KEEPING_UP_ENTRIES, Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.admin_pb2 import RangeReport
from kvstore.v1.peer_pb2 import LookUpRange, RangeInfo
from txn.context import RequestContext

_INTERVAL_SECONDS = 1.0
_REPEAT_EVERY = 5


class RouteAnnouncer:
    def __init__(self, replicas: Replicas, route_table: RouteTable, peers: Peers) -> None:
        self._replicas = replicas
        self._route_table = route_table
        self._peers = peers

    def on_range_info(self, replica: Replica) -> None:
        self._route_table.learn(info := self._info_of(replica))
        if replica.leadership is not None:
            self._peers.announce(info)

    def on_node_up(self, node: int) -> None:
        for replica, _ in self._replicas.led():
            self._peers.announce(self._info_of(replica), only_to=node)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for round in count():
            began = loop.time()
            await asyncio.sleep(_INTERVAL_SECONDS)
            for replica, leadership in self._replicas.led():
                leadership.range_load.close_period(loop.time() - began)
                told = self._route_table.route_of(replica.span.start).report
                is_due = (round + replica.id) % _REPEAT_EVERY == 0
                if is_due or told != self._report(replica, leadership):
                    self.on_range_info(replica)

    def _info_of(self, replica: Replica) -> RangeInfo:
        info = replica.info()
        if replica.leadership is not None:
            info.report.CopyFrom(self._report(replica, replica.leadership))
        return info

    def _report(self, replica: Replica, leadership: Leadership) -> RangeReport:
        range_load, commit = leadership.range_load, replica.raft.log.commit
        report = RangeReport(
            size=max(0, replica.machine.versions.size),
            load=range_load.keys_per_second,
            hot=range_load.is_hot,
            cold=range_load.is_cold,
            pinned=leadership.pinned,
            partners=sorted(range_load.partners.seconds_left),
            sending=replica.sending,
        )
        if replica.id == ROOT_RANGE and (held := replica.machine.records.held()):
            report.prepared, report.oldest_prepared_at = len(held), held[0].held_at
            report.oldest_gid = held[0].txn.anchor[1:]
        for node, progress in leadership.leader.followers.items():
            leeway = KEEPING_UP_ENTRIES if self._peers.is_up(node) else 0
            if progress.match < commit - leeway:
                report.lag[node] = commit - progress.match
        return report

    async def look_up(self, key: bytes, request: LookUpRange, ctx: RequestContext) -> RangeInfo:
        replica = self._replicas.at(request.key)
        if replica is not None and replica.leadership is None:
            replica.wake()  # its leader may have stepped down without a word
        return self._route_table.route_of(request.key).info()
