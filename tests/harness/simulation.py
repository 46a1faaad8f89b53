"""The real nodes and the real client, in one process and in virtual time."""

import asyncio
import gc
import hashlib
import logging
from random import Random

from kvstore.client.asynchronous import Client
from kvstore.client.session import Session
from kvstore.config import Config, NodeConfig
from kvstore.errors import NodeError
from kvstore.keyspace import USER
from kvstore.server.host import Host
from kvstore.server.node import Node
from kvstore.v1.admin_pb2 import TransferRequest
from tests.harness.fake_disk import FakeDisk
from tests.harness.fake_network import Fabric
from tests.harness.virtual_loop import Process, VirtualLoop, current_process
from txn.coordinator import Errand

_EPOCH_NS = 1_900_000_000 * 10**9


class Machine:
    """A disk and a clock, on which a node is started again and again."""

    def __init__(self, sim, id):
        self._sim, self.id, self.name = sim, id, f"node {id}"
        self.disk = FakeDisk(f"disk {id}", sim.new_random())
        self.clock_offset = 0.0
        self.process = self.node = None
        self.last_words = None
        """Why the node last stopped by itself."""

    @property
    def is_running(self):
        return self.process is not None and self.process.alive

    def start(self):
        if not self.is_running:
            self.process, self.node = Process(self.name), None
            self.process.spawn(self._live(self.process))

    def crash(self, power_cut=False):
        if self.is_running:
            self.process.kill()
            if not power_cut:
                self._sim.network.reset_streams_of(self.process)

    async def stop(self):
        process = self.process
        if self.is_running and self.node is not None:
            await asyncio.wait([process.spawn(self.node.leave())], timeout=10)
        if process is self.process:
            self.crash()

    def wall_ns(self):
        return _EPOCH_NS + int((self._sim.loop.time() + self.clock_offset) * 1e9)

    async def _live(self, process):
        sim = self._sim
        host = Host(sim.network, self.disk, self.wall_ns, sim.monotonic_ns, sim.new_random())
        try:
            self.node = node = Node(sim.config, self.id, host)
            sim.network.listeners[sim.config.node(self.id).address] = process, node.handlers
            await node.start()
            raise await asyncio.shield(node.failure)
        except NodeError as error:
            self.last_words = str(error)
            sim.note(f"stops: {error}")
        except Exception as error:
            sim.fail(error)
        self.crash()


class Simulation:
    def __init__(self, seed=0, nodes=3, echo=False, **settings):
        self.random = Random(seed)
        self.loop = VirtualLoop()
        settings.setdefault("splits", (b"h", b"p"))
        self.config = Config(
            tuple(NodeConfig(id, f"node-{id}:1") for id in range(1, nodes + 1)), **settings
        )
        self.network = Fabric(self.new_random())
        self.machines = {id: Machine(self, id) for id in range(1, nodes + 1)}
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

    def connect(self, *ids, timeout=10):
        """A client for the calling process."""
        endpoints = [self.config.node(id).address for id in ids or self.machines]
        return Client(Session(endpoints, self.network, timeout, self.new_random()))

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
        return await machine.process.spawn(
            getattr(machine.node.admin, call)(request, Errand.lasting(5))
        )

    async def place(self, **leaders):
        await self.until(lambda: len(self.serving()) == len(self.machines))
        for key, id in leaders.items():
            await self.ask(id, "transfer", TransferRequest(key=key.encode(), node=id))
        await asyncio.sleep(0.3)

    def isolate(self, *ids):
        """Cut these nodes off from the other nodes, though not from clients."""
        inside = [self.machines[id].name for id in ids]
        outside = [m.name for m in self.machines.values() if m.name not in inside]
        self.network.cut |= {pair for a in inside for b in outside for pair in [(a, b), (b, a)]}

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
        for machine in self.machines.values():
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
            if record.exc_info:
                self._sim.fail(record.exc_info[1])
