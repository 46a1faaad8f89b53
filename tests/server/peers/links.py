"""Nodes cut down to their links, in virtual time.

The links, clocks and metadata are the real ones. A `Puppet` stands in for a node whose every
word the test chooses. Clocks move in whole milliseconds, and links look at them every 250.
"""

import asyncio
import functools
import inspect
from collections import defaultdict
from contextlib import suppress
from itertools import count
from random import Random
from types import SimpleNamespace

from kvstore.config import Config
from kvstore.net.streams import TALK, Disconnected
from kvstore.server.host import Host
from kvstore.server.peers.clock import NodeClock
from kvstore.server.peers.nodes import Nodes
from kvstore.server.peers.peers import Listeners, Peers
from kvstore.tasks import Tasks
from kvstore.v1.peer_pb2 import Answer, Call, Envelope
from kvstore.v1.stored_pb2 import ClusterMetadata, Member
from tests.harness.fake_network import Fabric
from tests.harness.virtual_loop import Process, VirtualLoop

MS = 1_000_000
EPOCH = 1_900_000_000_000 * MS
OURS, THEIRS = b"our cluster", b"their cluster"


def ms():
    return int(asyncio.get_running_loop().time() * 1000)


def wall():
    return EPOCH + ms() * MS


async def reach(moment_ms):
    """Returns late in that millisecond, when all that was due in it has happened."""
    assert moment_ms >= ms()
    await asyncio.sleep((moment_ms + 0.6) / 1000 - asyncio.get_running_loop().time())


async def wait(duration_ms=1):
    await reach(ms() + duration_ms)


def metadata_of(ids, edition=1, version=2, removed=()):
    members = [Member(id=id, address=f"host-{id}") for id in ids]
    members += [Member(id=id, standing=Member.REMOVED) for id in removed]
    return ClusterMetadata(edition=edition, version=version, members=members)


class Node:
    def __init__(self, net, id, metadata, cluster_id, ahead_ms, addresses):
        self.id, self.process, self.ahead_ms = id, Process(f"node {id}"), ahead_ms
        self.got = defaultdict(list)
        """What the links have handed on, by the name of the listener."""
        self.failures = []
        self.answers_calls = self.flushes = True
        host = Host(
            network=net.fabric,
            disk=SimpleNamespace(name=f"disk {id}"),
            wall_ns=lambda: wall() + self.ahead_ms * MS,
            monotonic_ns=lambda: (1_000_000 * id + ms()) * MS,
            random=Random(net.random.random()),
        )
        directory = SimpleNamespace(
            identity=SimpleNamespace(cluster_name="", format=2), highest_format=3
        )
        config = Config(tuple(SimpleNamespace(id=id, address=at) for id, at in addresses.items()))
        self.nodes = Nodes(id, config, SimpleNamespace(metadata=metadata))
        self.clock, tasks = NodeClock(host, 250 * MS, 0), Tasks(self.failures.append)
        self.peers = Peers(cluster_id, self.nodes, directory, host, self.clock, tasks)
        self.links = self.peers.links
        self.peers.listeners = Listeners(
            on_raft=lambda *both: self.got["raft"].append(both),
            on_missing=lambda *both: self.got["missing"].append(both),
            on_closed_time=lambda *both: self.got["update"].append(both),
            on_range_info=lambda info: self.got["info"].append(info),
            on_up=lambda peer: self.got["up"].append((peer, ms())),
            on_down=lambda peer: self.got["down"].append((peer, ms())),
            on_call=self._on_call,
            on_output=lambda: self.flushes and self._soon(self.peers.flush),
        )
        self.nodes.on_change = lambda: self._soon(self.peers.follow_metadata)
        self.nodes.on_change()

        async def serve(stream):
            await asyncio.wait([tasks.spawn(self.peers.serve(stream))])

        net.fabric.listeners[f"host-{id}"] = self.process, {TALK: serve}

    def call(self, peer, key=b"", patience_ms=60_000):
        return self.links[peer].call(Call(key=key, patience_ms=patience_ms))

    def _on_call(self, link, call):
        self.got["call"].append((link.peer, call.key))
        if self.answers_calls:
            link.send(Envelope.ANSWERS_FIELD_NUMBER, Answer(id=call.id))

    def _soon(self, action):
        self.process.call_at(0, action)


class Puppet:
    """It talks to node 1."""

    def __init__(self, net, id):
        self.id, self.process, self._fabric = id, Process(f"node {id}"), net.fabric
        self.got, self.dialled_at = [], []
        self.incoming = self.outgoing = None
        self.pongs = False
        self.header = {}
        """Fields for all its envelopes."""
        self._sequence = count(1)
        net.fabric.listeners[f"host-{id}"] = self.process, {TALK: self._serve}

    def envelope(self, **fields):
        usual = {"cluster_id": OURS, "sender": self.id, "wall": wall(), "metadata_edition": 1}
        return Envelope(**usual | {"sequence": next(self._sequence)} | self.header | fields)

    async def say(self, **fields):
        await self.send(self.envelope(**fields).SerializeToString())
        await wait()

    async def send(self, data):
        if self.outgoing is None:
            self.outgoing = await self.process.spawn(self._dial())
        await self.outgoing.send(data)

    async def hang_up(self):
        self.outgoing.close()
        self.outgoing = None
        await wait()

    def all(self, field):
        return [item for envelope in self.got for item in getattr(envelope, field)]

    @property
    def pings(self):
        return [envelope.ping for envelope in self.got if envelope.ping]

    async def _dial(self):
        return self._fabric.open("host-1", TALK)

    async def _serve(self, stream):
        self.incoming = stream
        self.dialled_at.append(ms())
        with suppress(Disconnected):
            while True:
                self.got.append(envelope := Envelope.FromString(await stream.receive()))
                if self.pongs and envelope.ping:
                    await self.send(self.envelope(pong=envelope.ping).SerializeToString())


class Net(dict):
    """The nodes and puppets, by id. Messages take no time until the test says otherwise."""

    def __init__(self):
        self.random = Random(0)
        self.fabric = Fabric(self.random)
        self.fabric.latency = 0

    def start(self, id, metadata, cluster_id=OURS, ahead_ms=0, addresses=None):
        if id in self:
            self.kill(id)
        self[id] = Node(self, id, metadata, cluster_id, ahead_ms, addresses or {})
        return self[id]

    async def cluster(self, size, version=2):
        ids = range(1, size + 1)
        nodes = [self.start(id, metadata_of(ids, version=version)) for id in ids]
        await wait(300)
        return nodes

    async def with_puppets(self, number=1, pongs=True):
        """Node 1, and puppets for its peers."""
        ids = range(1, number + 2)
        for id in ids[1:]:
            self[id] = Puppet(self, id)
            self[id].pongs = pongs
        self.start(1, metadata_of(ids))
        await wait()
        return [self[id] for id in ids]

    def kill(self, id):
        self.fabric.reset_streams_of(self[id].process)
        self[id].process.kill()

    def cut(self, *pairs, both_ways=True):
        for one, other in [*pairs, *(pair[::-1] for pair in pairs if both_ways)]:
            self.fabric.cut.add((f"node {one}", f"node {other}"))

    def tap(self):
        """A list that fills with the sender, the receiver and each envelope from now on."""
        sent = []

        def note(sender, to, data):
            sent.append((int(sender.name[5:]), int(to.name[5:]), Envelope.FromString(data)))

        self.fabric.taps.append(note)
        return sent


def on_net(test):
    """Runs the test with a `Net`. A failure of a node fails it, unless the test has taken it."""

    async def run(**arguments):
        net = Net()
        try:
            await asyncio.wait_for(test(net, **arguments), 600)
            assert not [error for node in net.values() for error in getattr(node, "failures", ())]
        finally:
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in others:
                    task.cancel()
                await asyncio.gather(*others, return_exceptions=True)

    @functools.wraps(test)
    def wrapper(**arguments):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.get_loop().run_until_complete(run(**arguments))

    signature = inspect.signature(test)
    wrapper.__signature__ = signature.replace(parameters=[*signature.parameters.values()][1:])
    return wrapper
