"""Does harm to a simulated cluster. Each seed enables its own mix of faults."""

import asyncio
from collections import Counter
from contextlib import suppress

from kvstore import OutcomeUnknown
from kvstore.v1.admin_pb2 import TransferRequest
from tests.harness.workloads import NOT_APPLIED
from txn.errors import Refused

FAULTS = [
    *("crash", "crash", "crash_all", "stop", "pause", "transfer"),
    *("partition", "partition", "one_way", "slow_link", "partial", "cut_client", "dethrone"),
    *("slow_disk", "full_disk", "clock_jump", "clock_drift", "vanish"),
    *("cut_link", "stranger", "wipe", "joint_clock_jump"),
]


class Nemesis:
    def __init__(self, sim, monitor, clients, wild_clocks):
        self._sim, self._clients, self._wild_clocks = sim, clients, wild_clocks
        self._random = random = sim.new_random()
        self._faults = [fault for fault in FAULTS if random.random() < 0.6] or ["crash"]
        self._gap_seconds = random.choice([0.3, 0.7, 1.5])
        self._ambush_chance = random.choice([0, 0, 0.1, 0.3])
        self._stranding_chance = random.choice([0, 0, 0.3, 0.6])
        self._skew = random.choice([0, 0.2, 0.49, 0.49]) * sim.config.max_clock_offset
        self._under_way = {}
        self._active = False
        self.is_size_fixed = True
        self.wiped = None
        """The id of the node that has lost its disk, which an operator must remove."""
        self._has_had_stranger = False
        self.counts = Counter()
        self._reshape_chance = random.choice([0, 0.1, 0.4])
        monitor.on_reshape = self._ambush_reshape
        monitor.on_vote, monitor.on_first_append = self._ambush_voter, self._ambush_leader
        sim.network.latency = random.choice([0.0002, 0.002, 0.01])
        for machine in sim.machines.values():
            machine.clock_offset = random.choice([-1, 1, random.uniform(-1, 1)]) * self._skew
            machine.disk.sync_seconds = random.choice([0.0002, 0.002, 0.01])
            machine.disk.copies_on_write = random.random() < 0.5

    async def run(self, seconds):
        """Do harm for a while, and then mend everything."""
        sim, random, network = self._sim, self._random, self._sim.network
        if "dethrone" in self._faults and random.random() < 0.25:
            self._begin("dethrone", self._victim())  # amid other faults, elections are too slow
            await asyncio.sleep(0.3)
        network.loss, network.repetition, network.delay = (
            random.choice([0, 0, 0.02, 0.15]) for _ in range(3)
        )
        network.breakage = random.choice([0, 0.002, 0.03])
        self._active, end = True, sim.loop.time() + seconds
        while sim.loop.time() < end:
            self._begin(random.choice(self._faults), self._victim())
            await asyncio.sleep(random.expovariate(1 / self._gap_seconds))
        self._active = False
        network.loss = network.repetition = network.delay = network.breakage = 0
        for task in self._under_way:
            task.cancel()
        await asyncio.gather(*self._under_way, return_exceptions=True)
        network.cut.clear()
        for machine in sim.machines.values():  # nothing expires while a clock makes up lost time
            machine.clock_offset = max(machine.clock_offset, -self._skew)
        sim.note("the faults have stopped")

    def _is_possible(self, fault, machine):
        sim = self._sim
        if fault == "wipe":  # every range must keep a majority, for good
            can_spare = self.is_size_fixed and min(len(sim.machines), sim.config.replicas) >= 3
            return can_spare and self.wiped is None
        if fault == "stranger":  # a node stops if most of its peers seem to be strangers
            return not self._has_had_stranger
        return fault != "cut_link" or len(sim.machines) > 1

    def _begin(self, fault, machine):
        if not self._is_possible(fault, machine):
            return
        if fault == "wipe":
            self.wiped = machine.id
        self._has_had_stranger |= fault == "stranger"

        async def harm():
            self._sim.note(f"FAULT {fault}, {machine.name}")
            self.counts[fault.replace("_", " ")] += 1
            await getattr(self, f"_{fault}")(machine)

        self._under_way[self._sim.test_process.spawn(harm())] = None

    def _victim(self):
        leader = self._sim.leader_of(self._random.choice([b"a", b"m", b"z"]))
        if leader and self._random.random() < 0.6:
            return self._sim.machines[leader]
        return self._random.choice(self._sim.present())

    def _ambush_reshape(self, machine):
        if self._active and self._random.random() < self._reshape_chance:
            self._begin(self._random.choice(["bounce", "crash", "strand", "pause"]), machine)

    def _ambush_leader(self, machine):
        """Cut a new leader off before its first entry leaves, so that logs diverge."""
        if self._active and self._random.random() < self._stranding_chance:
            self._sim.isolate(machine.id)
            self._begin("strand", machine)

    def _ambush_voter(self, machine):
        """Elections are short, so faults at random times would rarely hit one."""
        if self._active and self._random.random() < self._ambush_chance:
            self._begin(self._random.choice(["bounce", "bounce", "partition"]), machine)

    def _a_while(self):
        return asyncio.sleep(self._random.choice([0.1, 1, 2, 5]) * self._random.random())

    async def _down(self, machines, duration, power_cut):
        for machine in machines:
            machine.crash(power_cut)
        try:
            await duration
        finally:
            for machine in machines:
                if (
                    len(self._sim.machines) == 1 and self.is_size_fixed
                ):  # nobody can object to its clock
                    machine.clock_offset -= self._random.choice([0, 1, 60])
                elif self._random.random() < 0.5:
                    machine.clock_offset = -self._skew
                machine.start()

    async def _crash(self, machine):
        await self._down([machine], self._a_while(), self._random.random() < 0.3)

    async def _stranger(self, machine):
        machine.crash()
        stranger = self._sim.start_stranger(machine.id)
        try:
            await self._a_while()
        finally:
            if stranger.node and any(r.machine.busy_until for r in stranger.node.replicas.values()):
                self._sim.fail(AssertionError("a client has written to another cluster"))
            stranger.crash()
            machine.start()

    async def _wipe(self, machine):
        wiped = self._sim.wipe(machine.id)
        try:
            await self._a_while()
        finally:
            if wiped.node and wiped.node.has_served:
                self._sim.fail(AssertionError("a node that has lost its votes has served"))
            wiped.crash()

    async def _bounce(self, machine):
        await self._down([machine], asyncio.sleep(0.001), power_cut=False)

    async def _crash_all(self, _):
        await self._down(self._sim.present(), asyncio.sleep(0.05), power_cut=True)

    async def _stop(self, machine):
        try:
            await machine.stop()
        finally:
            await self._down([machine], asyncio.sleep(0.1), power_cut=False)

    async def _pause(self, machine):
        process = machine.process
        if process.alive:
            process.pause()
        try:
            await self._a_while()
        finally:
            process.resume()

    async def _transfer(self, machine):
        if machine in self._sim.serving():
            request = TransferRequest(key=self._random.choice([b"a", b"m", b"z"]), node=machine.id)
            with suppress(Refused):
                await self._sim.ask(machine.id, "Transfer", request)

    async def _cut(self, pairs, duration=None):
        self._sim.network.cut |= pairs
        try:
            await (duration or self._a_while())
        finally:
            self._sim.network.cut -= pairs

    def _others(self, machine):
        return [other.name for other in self._sim.machines.values() if other is not machine]

    async def _partition(self, machine):
        others = self._others(machine)
        inside = [
            machine.name,
            *self._random.sample(others, self._random.randint(0, len(others) // 3)),
        ]
        outside = [name for name in others if name not in inside]
        for client in self._clients.names():
            self._random.choice([inside, outside, []]).append(client)
        pairs = _both_ways(inside, outside)
        if self._random.random() < 0.5:
            self._sim.network.reset_streams_between(pairs)
        await self._cut(pairs)

    async def _dethrone(self, machine):
        """Only the others learn of the cut, so they elect a leader while it still has clients."""
        sim, clients = self._sim, self._clients.names()
        reader, writer = sim.new_process(), sim.new_process()
        inside = [machine.name, reader.name, *clients[::2]]
        outside = [*self._others(machine), writer.name, *clients[1::2]]
        sim.network.reset_streams_between({(far, machine.name) for far in outside})
        try:
            await asyncio.gather(
                self._cut(_both_ways(inside, outside)),
                self._read_after_write(machine, reader, writer),
            )
        finally:
            reader.kill()
            writer.kill()

    async def _read_after_write(self, machine, reader, writer):
        """The workloads seldom do this within the moment that there are two leaders."""
        sim, keys = self._sim, [f"{letter}/{writer.name}" for letter in "amz"]
        key = max(keys, key=lambda key: sim.leader_of(key.encode()) == machine.id)

        async def call(method, *arguments):
            async with sim.connect(timeout=0.5) as db:
                return await getattr(db, method)(key, *arguments)

        with suppress(*NOT_APPLIED, OutcomeUnknown):
            await writer.spawn(call("put", ""))
            if await reader.spawn(call("get")) is None:
                sim.fail(AssertionError(f"a read missed the acknowledged write of {key}"))

    async def _slow_link(self, machine):
        pairs = _both_ways([machine.name], self._others(machine))
        slow = dict.fromkeys(pairs, self._random.choice([0.02, 0.1]))
        await self._set_a_while(self._sim.network, "extra_latency", slow, {})

    async def _strand(self, machine):
        await self._cut(_both_ways([machine.name], self._others(machine)))

    async def _one_way(self, machine):
        pairs = {(machine.name, other) for other in self._others(machine)}
        await self._cut(pairs if self._random.random() < 0.5 else {(b, a) for a, b in pairs})

    async def _partial(self, machine):
        others = self._others(machine)
        await self._cut(_both_ways([machine.name], self._random.sample(others, len(others) // 2)))

    async def _cut_link(self, machine):
        pairs = _both_ways([machine.name], [self._random.choice(self._others(machine))])
        if self._random.random() < 0.5:
            self._sim.network.reset_streams_between(pairs)
        await self._cut(pairs, asyncio.sleep(self._random.choice([2, 60])))

    async def _cut_client(self, machine):
        names = [name for name in self._clients.names() if self._random.random() < 0.6]
        await self._cut(_both_ways([machine.name], names))

    async def _set_a_while(self, thing, name, value, normal):
        setattr(thing, name, value)
        try:
            await self._a_while()
        finally:
            setattr(thing, name, normal)

    async def _slow_disk(self, machine):
        await self._set_a_while(machine.disk, "slowdown", self._random.choice([30, 500]), 1)

    async def _full_disk(self, machine):
        await self._set_a_while(
            machine.disk, self._random.choice(["nearly_full", "quite_full"]), True, False
        )

    async def _clock_jump(self, machine):
        if not self._wild_clocks:
            machine.clock_offset = self._random.choice([-1, 1]) * self._skew
            return
        try:
            await self._set_a_while(
                machine, "clock_offset", self._random.choice([-3600, -1, 1, 3600]), 0
            )
        finally:
            for other in self._sim.machines.values():
                other.start()

    async def _joint_clock_jump(self, _):
        """As a bad time server would do it: not quite at once, and then undone."""
        machines, seconds = self._sim.present(), self._random.choice([5, 86_400])
        try:
            for machine in machines:
                if machine in self._sim.serving():  # one that starts cannot tell it from downtime
                    machine.clock_jump = seconds
                await asyncio.sleep(self._random.choice([0, 0.3]) * self._random.random())
            await self._a_while()
        finally:
            for machine in machines:
                machine.clock_jump = 0

    async def _clock_drift(self, machine):
        step = (self._random.choice([-1, 1]) * self._skew - machine.clock_offset) / 20
        for _ in range(20):
            if abs(machine.clock_offset + step) <= self._skew:
                machine.clock_offset += step
            await asyncio.sleep(0.1)

    async def _vanish(self, _):
        self._clients.replace_one()


def _both_ways(some, others):
    return {pair for a in some for b in others for pair in [(a, b), (b, a)]}
