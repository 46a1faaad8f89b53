"""Tells all nodes about the ranges that this one leads: when they change, and again in turn."""

import asyncio
from itertools import count

from google.protobuf.message import Message

from kvstore.protocol.keyspace import ROOT_RANGE
from kvstore.server.peers.peers import Peers
from kvstore.server.peers.route_table import Atlas
from kvstore.server.peers.router import Handler
from kvstore.server.ranges.leader.leadership import KEEPING_UP_ENTRIES, Leadership
from kvstore.server.ranges.replica import Replica
from kvstore.server.ranges.replicas import Replicas
from kvstore.v1.admin_pb2 import RangeReport
from kvstore.v1.peer_pb2 import Inquire, RangeNews
from txn.context import Errand

_INTERVAL_SECONDS = 1.0
_REPEAT_EVERY = 5


class Herald:
    def __init__(self, replicas: Replicas, atlas: Atlas, peers: Peers) -> None:
        self._replicas = replicas
        self._atlas = atlas
        self._peers = peers

    def handlers(self) -> dict[type[Message], Handler]:
        return {Inquire: self._inquire}

    def on_news(self, replica: Replica) -> None:
        self._atlas.learn(news := self._news_of(replica))
        if replica.leadership is not None:
            self._peers.announce(news)

    def on_node_up(self, node: int) -> None:
        for replica, _ in self._replicas.led():
            self._peers.announce(self._news_of(replica), only_to=node)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for round in count():
            began = loop.time()
            await asyncio.sleep(_INTERVAL_SECONDS)
            for replica, leadership in self._replicas.led():
                leadership.meter.close_period(loop.time() - began)
                told = self._atlas.route_of(replica.span.start).report
                is_due = (round + replica.id) % _REPEAT_EVERY == 0
                if is_due or told != self._report(replica, leadership):
                    self.on_news(replica)

    def _news_of(self, replica: Replica) -> RangeNews:
        news = replica.news()
        if replica.leadership is not None:
            news.report.CopyFrom(self._report(replica, replica.leadership))
        return news

    def _report(self, replica: Replica, leadership: Leadership) -> RangeReport:
        meter, commit = leadership.meter, replica.raft.log.commit
        report = RangeReport(
            size=max(0, replica.machine.versions.size),
            load=meter.load,
            hot=meter.is_hot,
            cold=meter.is_cold,
            pinned=leadership.pinned,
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

    async def _inquire(self, key: bytes, request: Inquire, errand: Errand) -> RangeNews:
        replica = self._replicas.at(request.key)
        if replica is not None and replica.leadership is None:
            replica.wake()  # its leader may have stepped down without a word
        return self._atlas.route_of(request.key).news()
