"""The real nodes and the real client, in one process and in virtual time."""

import asyncio
import gc
import hashlib
import logging
from dataclasses import replace
from random import Random

from kvstore.client.asynchronous import Client
from kvstore.client.cluster_pin import Pin
from kvstore.client.transport.session import Session
from kvstore.config import Config, NodeConfig
from kvstore.errors import NodeError, NodeRemoved
from kvstore.protocol import health
from kvstore.protocol.keyspace import USER
from kvstore.server.host import Host
from kvstore.server.node import Node
from kvstore.v1.admin_pb2 import (
    AddNodeRequest,
    MergeRequest,
    NodeRequest,
    SplitRequest,
    TransferRequest,
)
from tests.harness.fake_disk import FakeDisk
from tests.harness.fake_network import Fabric
from tests.harness.virtual_loop import Process, VirtualLoop, current_process
from txn.context import RequestContext
from txn.errors import Refused
from txn.spans import Span
from txn.v1.data_pb2 import Failure

_EPOCH_NS = 1_900_000_000 * 10**9


class Machine:
    """A disk and a clock, on which a node is started again and again."""

    def __init__(self, sim, id, joins=False, kind="node", config=None):
        self._sim, self.id, self.name = sim, id, f"{kind} {id}"
        self._joins, self._config = joins, config
        self.is_gone = False
        """It has been removed or destroyed, and never starts again."""
        self.disk = FakeDisk(f"disk {id}", sim.new_random())
        self.clock_offset = 0.0
        self.clock_jump = 0.0
        """On top of the offset, until the node is next started."""
        self.process = self.node = None
        self.last_words = None
        """Why the node last stopped by itself."""

    @property
    def is_running(self):
        return self.process is not None and self.process.alive

    def start(self):
        if not self.is_running and not self.is_gone:
            self.process, self.node, self.clock_jump = Process(self.name), None, 0.0
            self.process.spawn(self._live(self.process))

    def crash(self, power_cut=False):
        if self.is_running:
            self.process.kill()
            if not power_cut:
                self._sim.network.reset_streams_of(self.process)
        if power_cut:
            self.disk.lose_power()

    async def stop(self):
        process = self.process
        if self.is_running and self.node is not None:
            await asyncio.wait([process.spawn(self.node.leave())], timeout=10)
        if process is self.process:
            self.crash()

    def wall_ns(self):
        return _EPOCH_NS + int((self._sim.loop.time() + self.clock_offset + self.clock_jump) * 1e9)

    async def _live(self, process):
        sim = self._sim
        host = Host(sim.network, self.disk, self.wall_ns, sim.monotonic_ns, sim.new_random())
        try:
            self.node = node = Node(self._config or sim.config, self.id, host, join=self._joins)
            sim.network.listeners[sim.config.node(self.id).address] = process, node.handlers
            await node.start()
            raise await asyncio.shield(node.failure)
        except NodeError as error:
            self.last_words = str(error)
            self.is_gone |= isinstance(error, NodeRemoved)
            sim.note(f"stops: {error}")
        except Exception as error:
            sim.fail(error)
        self.crash()


class Simulation:
    def __init__(self, seed=0, nodes=3, echo=False, zones="", **settings):
        self.random = Random(seed)
        self.loop = VirtualLoop()
        settings.setdefault("splits", (b"h", b"p"))
        self._zones = zones
        self.config = Config(tuple(map(self._node_config, range(1, nodes + 1))), **settings)
        self.network = Fabric(self.new_random())
        self.machines = {id: Machine(self, id) for id in range(1, nodes + 1)}
        self._outsiders = []
        self.cluster = ""
        """What clients give as their `cluster`."""
        self.trace = hashlib.sha256()
        self._echo = echo
        self._failure = self.loop.create_future()
        self.test_process = Process("test")
        self._client_count = 0

    def run(self, scenario, seconds=600):
        """Start the nodes and run `scenario(self)`. An error anywhere ends the run."""
        handler, logger = _LogTap(self), logging.getLogger("kvstore")
        level, logger.propagate = logger.level, False
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        self.loop.set_exception_handler(self._on_loop_error)
        gc.disable()  # or finalizers would run at times that the seed does not decide
        try:
            return self.loop.run_until_complete(self._main(scenario, seconds))
        finally:
            self.loop.close()
            gc.enable()
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = True

    def _node_config(self, id):
        zone = self._zones[(id - 1) % len(self._zones)] if self._zones else ""
        return NodeConfig(id, f"node-{id}:1", zone=zone)

    def new_machine(self):
        """Started with --join."""
        id = len(self.machines) + 1
        self.config = replace(self.config, nodes=(*self.config.nodes, self._node_config(id)))
        machine = self.machines[id] = Machine(self, id, joins=True)
        machine.start()
        return machine

    def start_stranger(self, id, **settings):
        """A cluster of one, on an empty disk, at the address of a node that has been crashed."""
        config = replace(self.config, nodes=(self.config.node(id),), **settings)
        return self._start_outsider(Machine(self, id, kind="stranger", config=config))

    def wipe(self, id):
        """The node is gone with its disk. Returns the machine that starts in its place."""
        self.machines[id].crash()
        self.machines[id].is_gone = True
        return self._start_outsider(Machine(self, id, kind="wiped"))

    def _start_outsider(self, machine):
        self._outsiders.append(machine)
        machine.start()
        return machine

    def present(self):
        return [machine for machine in self.machines.values() if not machine.is_gone]

    def new_random(self):
        return Random(self.random.getrandbits(64))

    def monotonic_ns(self):
        return int((1 + self.loop.time()) * 1e9)

    def note(self, text):
        process = current_process()
        line = f"{self.loop.time():9.4f}  {process.name if process else '':9} {text}"
        self.trace.update(line.encode())
        if self._echo:
            print(line)

    def fail(self, error):
        if not self._failure.done():
            self._failure.set_result(error)

    def connect(self, *ids, timeout=10, cluster=None):
        """A client for the calling process."""
        endpoints = [self.config.node(id).address for id in ids or self.machines]
        pin = Pin(self.cluster if cluster is None else cluster)
        return Client(Session(endpoints, self.network, timeout, self.new_random(), pin=pin))

    def new_process(self):
        self._client_count += 1
        return Process(f"client {self._client_count}")

    def serving(self):
        return [m for m in self.machines.values() if m.is_running and m.node and m.node.is_serving]

    def replicas_of(self, key):
        """By node, for the nodes that are serving."""
        return {
            machine.id: replica
            for machine in self.serving()
            for replica in machine.node.replicas.values()
            if replica.machine.span.holds(USER + key)
        }

    def leader_of(self, key):
        leaders = [(r.raft.term, id) for id, r in self.replicas_of(key).items() if r.leadership]
        return max(leaders)[1] if leaders else None

    async def until(self, condition, seconds=30):
        deadline = self.loop.time() + seconds
        while not (result := condition()):
            assert self.loop.time() < deadline, f"still not true after {seconds} virtual seconds"
            await asyncio.sleep(0.002 if deadline - self.loop.time() > seconds - 1 else 0.05)
        return result

    async def ask(self, id, call, request):
        """Make an admin call at a node."""
        machine = self.machines[id]
        process = machine.process
        task = process.spawn(
            machine.node.parts.admin.calls[call](request, RequestContext.lasting(5))
        )
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # it may be left
        while not task.done() and process.alive:
            await asyncio.wait([task], timeout=1)
        if not process.alive:
            raise Refused(Failure.UNAVAILABLE, f"node {id} has died")
        return task.result()

    async def change(self, call, request):
        """Repeat an admin call until it is done, at whichever nodes serve, as kvctl does."""
        while True:
            try:
                machine = self.random.choice(await self.until(self.serving))
                if getattr(await self.ask(machine.id, call, request), "done", True):
                    return
            except Refused as refusal:
                if refusal.failure.code not in (Failure.UNAVAILABLE, Failure.STORAGE_FULL):
                    raise
                await asyncio.sleep(0.1)

    async def split(self, key):
        await self.change("Split", SplitRequest(key=key))

    async def merge(self, key):
        await self.change("Merge", MergeRequest(key=key))

    async def add(self, machine=None):
        machine = machine or self.new_machine()
        address = self.config.node(machine.id).address
        await asyncio.sleep(0.05)  # so that it answers
        await self.change("AddNode", AddNodeRequest(id=machine.id, address=address))
        return machine.id

    async def remove(self, id):
        await self.change("RemoveNode", NodeRequest(id=id))

    def ranges(self):
        """The latest descriptors that any serving node has, in key order, with range 0 first."""
        held = [r.descriptor for machine in self.serving() for r in machine.node.replicas.values()]
        latest = []
        for new in sorted(held, key=lambda descriptor: -descriptor.generation):
            if not any(Span.of(new.span).overlaps(Span.of(old.span)) for old in latest):
                latest.append(new)
        return sorted(latest, key=lambda descriptor: descriptor.span.start)

    async def place(self, **leaders):
        await self.until(lambda: len(self.serving()) == len(self.present()))
        for key, id in leaders.items():
            await self.ask(id, "Transfer", TransferRequest(key=key.encode(), node=id))
        await asyncio.sleep(0.3)

    def isolate(self, *ids):
        """Cut these nodes off from the other nodes, though not from clients."""
        inside = [self.machines[id].name for id in ids]
        outside = [m.name for m in self.machines.values() if m.name not in inside]
        self.network.cut |= {pair for a in inside for b in outside for pair in [(a, b), (b, a)]}

    def cut_link(self, one, other):
        """Only this link: envelopes can go round it."""
        self.network.cut |= {(f"node {one}", f"node {other}"), (f"node {other}", f"node {one}")}

    def problems(self, id):
        """What `kvctl status` would say is wrong, at that node."""
        return health.problems(self.machines[id].node.parts.admin.describe())

    async def _main(self, scenario, seconds):
        for machine in self.machines.values():
            machine.start()
        task = self.test_process.spawn(scenario(self))
        await asyncio.wait([task, self._failure], timeout=seconds, return_when="FIRST_COMPLETED")
        failure = self._failure.result() if self._failure.done() else None
        finished, self._echo = task.done(), False
        self.digest = self.trace.hexdigest()
        await self._unwind()
        if failure is not None:
            raise failure
        assert finished, f"the scenario did not end within {seconds} virtual seconds"
        return task.result()

    async def _unwind(self):
        self.loop.set_exception_handler(lambda *_: None)
        for machine in *self.machines.values(), *self._outsiders:
            machine.crash()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=1)

    def _on_loop_error(self, loop, context):
        process = current_process()
        if process is None or process.alive:
            self.fail(context.get("exception") or AssertionError(context["message"]))


class _LogTap(logging.Handler):
    def __init__(self, sim):
        super().__init__()
        self._sim = sim

    def emit(self, record):
        process = current_process()
        if process is None or process.alive:
            self._sim.note(record.getMessage())
            is_a_steps = record.name.startswith("kvstore.saga") and record.levelno < logging.ERROR
            if record.exc_info and not is_a_steps:
                self._sim.fail(record.exc_info[1])
