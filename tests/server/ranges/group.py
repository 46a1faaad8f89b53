"""Nodes cut down to their replicas, with one range between them, in virtual time.

Raft, the state machine, the storage and the driver are the real ones. A message takes 1 ms and so
does a sync. Nothing ticks and nothing is checkpointed until a test asks for it, so a test can tell
what happens at once from what has to wait.
"""

import asyncio
import functools
import inspect
from itertools import count
from random import Random
from types import SimpleNamespace
from typing import NamedTuple

from kvstore.config import Config
from kvstore.protocol import protos
from kvstore.server.metrics import NodeMetrics
from kvstore.server.peers.nodes import Nodes
from kvstore.server.peers.route_table import RouteTable
from kvstore.server.ranges.checkpoints import Checkpoints
from kvstore.server.ranges.closed_time import ClosedTime
from kvstore.server.ranges.driver import Driver
from kvstore.server.ranges.reads import RangeReads
from kvstore.server.ranges.replica import ReplicaEnvironment
from kvstore.server.ranges.replicas import Replicas
from kvstore.server.ranges.retention import Retention
from kvstore.server.ranges.watches import RangeWatches
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import ReadChanges
from kvstore.v1.stored_pb2 import Member, RangeDescriptor, ReplicaState, Reshape
from raft.messages import Append
from tests.harness.fake_disk import FakeDisk
from tests.harness.virtual_loop import Process, VirtualLoop
from txn.clock import SECOND, HybridClock
from txn.context import RequestContext
from txn.spans import Span
from txn.v1.commands_pb2 import Batch, MachineState, Participant, Prepare, Resolve, Txn
from txn.v1.data_pb2 import Op, Write

EPOCH = 1_900_000_000 * SECOND
EVERYTHING = Span(b"", b"\xff")
_nonces = count()


def put(*keys, value=b"v", expires_at=0, **fields):
    ops = [Op(key=key, put=value, expires_at=expires_at) for key in keys]
    return write(ops=ops, **fields)


def write(issued_at=EPOCH, **fields):
    return Write(issued_at=issued_at, nonce=next(_nonces).to_bytes(16), **fields)


def id_of(name):
    return EPOCH.to_bytes(8) + name.encode().ljust(16)


def prepare(name, write, age=EPOCH, anchor=b"elsewhere", is_external=False):
    return Prepare(
        txn=Txn(id=id_of(name), age=age, anchor=anchor, is_external=is_external),
        participant=Participant(span=EVERYTHING.message()),
        write=write,
        positions=range(len(write.ops)),
    )


def resolve(name, version=0, **fields):
    """Without a version, an abort."""
    return Resolve(txn_id=id_of(name), span=EVERYTHING.message(), version=version, **fields)


def now():
    return asyncio.get_running_loop().time()


async def settle():
    """Long enough for all that waits for no tick and no timeout."""
    await asyncio.sleep(0.03)


async def soon(awaitable):
    return await asyncio.wait_for(awaitable, 0.03)


async def is_waiting(*tasks):
    await settle()
    return not any(task.done() for task in tasks)


async def until(condition, seconds=10):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


class Sent(NamedTuple):
    sender: int
    to: int
    range_id: int
    message: object


class Peers:
    """Like the links, it holds messages until a flush, and each carries the sender's clock."""

    def __init__(self, group, node):
        self._group, self._node, self.me = group, node, node.id
        self.disk_is_full = self.disk_is_stalled = False
        self.missing, self.closed_times = [], []
        self.flushes = 0
        self._send_queue = []

    def send_raft(self, range_id, messages):
        for to, message in messages:
            self._send_queue.append(Sent(self.me, to, range_id, message))
            self._node.driver.wake()

    def flush(self):
        self.flushes += 1
        outbox, self._send_queue = self._send_queue, []
        for sent in outbox:
            asyncio.get_running_loop().call_soon(self._group.carry, sent)

    def report_missing(self, node, range_id):
        self.missing.append((node, range_id))

    def broadcast(self, update):
        self.closed_times.append(update)
        for id, node in self._group.items():
            if id != self.me and not self._group.is_cut_off & {id, self.me}:
                node.closed.on_closed_time(self.me, update)


class Node:
    def __init__(self, group, id):
        self._group, self.id = group, id
        self.disk = FakeDisk(f"disk {id}", SimpleNamespace(expovariate=lambda _: 0.8))
        self.process = None

    async def start(self):
        """If it is running, it first crashes."""
        if self.process is not None:
            self.process.kill()
        group, config, random = self._group, self._group.config, Random(self.id)
        self.process, self.directory = Process(f"node {self.id}"), DataDirectory(self.disk)
        await self.directory.claim(Member(id=self.id), "", random)
        self.log, self.state = self.directory.log, self.directory.state
        self.clock = HybridClock(lambda: EPOCH + int(now() * SECOND), self.log.clock_ceiling)
        self.peers, self.replicas, self.metrics = Peers(group, self), Replicas(), NodeMetrics()
        self.info, self.snapshots_sent = [], []
        self.checkpoints = Checkpoints(self.directory, self.replicas)
        self.driver = Driver(
            self.replicas,
            self.directory,
            SimpleNamespace(now=self.clock.now, monotonic=lambda: int(now() * SECOND)),
            self.peers,
            self.checkpoints,
            lambda replica, to: self.snapshots_sent.append((replica.id, to)),
        )
        self.retention = Retention(config, Nodes(self.id, config, self.log))
        self.replicas.env = ReplicaEnvironment(
            node=self.id,
            config=config,
            directory=self.directory,
            route_table=RouteTable([group.range]),
            clock=self.clock,
            random=random,
            retention=self.retention,
            metrics=self.metrics,
            is_up=lambda id: id in group and id not in group.is_down,
            on_work=self.driver.on_work,
            on_range_info=lambda replica: self.info.append(replica.info()),
        )
        self.closed = ClosedTime(self.replicas, self.peers)
        self.reads = RangeReads(self.replicas, self.closed)
        self.watches = RangeWatches(self.replicas, self.closed)
        if self.id in (*group.range.replicas, *group.range.learners):
            first = ReplicaState(range=group.range, machine=MachineState(span=group.range.span))
            for state in self.state.replicas() or [first]:
                self.replicas.open(state)
        self.run(self.driver.run())

    def run(self, work):
        """In the background, where an error fails the test."""
        task = self.process.spawn(work)
        task.add_done_callback(lambda _: task.cancelled() or task.result())
        return task

    @property
    def replica(self):
        return self.replicas[0]

    @property
    def leadership(self):
        return self.replica.leadership

    @property
    def last_index(self):
        return self.replica.raft.log.last.position

    @property
    def syncs(self):
        return sum(self.metrics.syncs.counts)

    def batches_after(self, index):
        log = self.replica.raft.log
        entries = [log.read(i, i, 1)[0] for i in range(index + 1, self.last_index + 1)]
        return [Batch.FromString(entry.data) for entry in entries]

    def submit(self, command, ctx=None):
        return asyncio.ensure_future(
            self.leadership.submit(command, ctx or RequestContext.lasting(9))
        )

    def read(self, request, key=b"u", seconds=9):
        handlers = self.reads.handlers() | {ReadChanges: self.watches.read_changes}
        handler = handlers[type(request)]
        return asyncio.ensure_future(handler(key, request, RequestContext.lasting(seconds)))

    def reshape(self, step=None, **changes):
        step, range = step or Reshape(), protos.copy(self.replica.descriptor)
        for name in changes:
            range.ClearField(name)
        range.MergeFrom(RangeDescriptor(generation=range.generation + 1, **changes))
        step.range.CopyFrom(range)
        return asyncio.ensure_future(self.leadership.reshape(step))

    def split(self, key):
        """The keys from there on become range 1."""
        right = protos.copy(self.replica.descriptor)
        right.id, right.span.start = 1, key
        return self.reshape(Reshape(split_off=right), span=Span(b"", key).message())

    def freeze(self):
        return self.reshape(freeze=RangeDescriptor.Freeze(left_id=9))

    def stop_clock(self):
        """For the next 100 s it only counts. Returns what it shows."""
        self.clock.observe(self.clock.now() + 100 * SECOND)
        return self.clock.now()


class Group(dict):
    """The nodes, by id."""

    def __init__(self, voters, learners, spares, settings):
        ids = range(1, voters + learners + spares + 1)
        super().__init__({id: Node(self, id) for id in ids})
        self.config = Config((), **settings)
        self.range = RangeDescriptor(
            span=EVERYTHING.message(), replicas=ids[:voters], learners=ids[voters:][:learners]
        )
        self.sent = []
        self.is_cut_off, self.is_down = set(), set()
        """The nodes whose messages are lost, and those that the others take for dead."""
        self.loses = lambda sent: False

    def carry(self, sent):
        self.sent.append(sent)
        if not self.is_cut_off & {sent.sender, sent.to} and not self.loses(sent):
            node, clock = self[sent.to], self[sent.sender].clock.now()
            node.process.call_at(now() + 0.001, node.clock.observe, clock)
            node.process.call_at(now() + 0.001, node.driver.on_message, *sent[2:])

    def senders_of(self, kind):
        """Since the last call."""
        sent, self.sent = self.sent, []
        return [each.sender for each in sent if isinstance(each.message, kind)]

    def lose_appends(self, *ids):
        """To these nodes, or to all. Heartbeats still arrive."""
        self.loses = lambda sent: isinstance(sent.message, Append) and sent.to in (ids or self)

    async def heal(self):
        self.loses, self.is_cut_off = lambda sent: False, set()
        await self.tick(4)

    async def tick(self, times=1):
        """By hand, and faster than the driver would."""
        for _ in range(times):
            for node in self.values():
                for replica in list(node.replicas.values()):
                    replica.tick()
                    replica.apply()
            await asyncio.sleep(0.01)

    def start_ticking(self):
        for node in self.values():
            node.run(node.driver.tick())

    async def fall_asleep(self):
        await self.tick(16)
        assert self[1].replica.is_asleep


def story(voters=3, learners=0, spares=0, is_led=True, **settings):
    """Turns `async def test(group)` into a test. Node 1 leads; spare nodes have no replica."""

    async def run(tell, fixtures):
        group = Group(voters, learners, spares, settings)
        try:
            for node in group.values():
                await node.start()
            await settle()
            if is_led:
                group[1].replica.campaign_now()
            await settle()
            await asyncio.wait_for(tell(group, **fixtures), 60)
        finally:
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in others:
                    task.cancel()
                await asyncio.gather(*others, return_exceptions=True)

    def decorate(tell):
        @functools.wraps(tell)
        def test(**fixtures):
            loop, errors = VirtualLoop(), []
            loop.set_exception_handler(lambda _, c: "handle" in c and errors.append(c["exception"]))
            try:
                loop.run_until_complete(run(tell, fixtures))
            finally:
                loop.close()
                if errors:
                    raise errors[0]

        test.__signature__ = inspect.Signature([*inspect.signature(tell).parameters.values()][1:])
        return test

    return decorate
