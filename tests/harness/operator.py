"""Splits, merges, adds and removes at random, whatever else is happening to the cluster."""

import asyncio
from collections import Counter
from contextlib import suppress

from kvstore.protocol.keyspace import USER
from kvstore.v1.admin_pb2 import NodeRequest
from txn.errors import Refused

DEEDS = [
    "split",
    "split",
    "split",
    "merge",
    "merge",
    "merge",
    "add",
    "add",
    "remove",
    "remove",
    "drain",
]
_MOST_NODES = 7


class Operator:
    def __init__(self, sim, keys):
        self._sim, self._keys = sim, keys
        self._random = random = sim.new_random()
        self._deeds = [deed for deed in DEEDS if random.random() < 0.6]
        self._gap_seconds = random.choice([0.15, 0.4, 1])
        self._under_way = []
        self.counts = Counter()

    async def run(self, seconds):
        sim = self._sim
        end = sim.loop.time() + seconds
        while self._deeds and (left := end - sim.loop.time()) > 0:
            deed = self._random.choice(self._deeds)
            self._under_way.append(asyncio.create_task(self._attempt(deed)))
            await asyncio.sleep(min(left + 0.001, self._random.expovariate(1 / self._gap_seconds)))

    async def finish(self):
        """Deeds can undo each other, so not all of them end."""
        if self._under_way:
            await asyncio.wait(self._under_way, timeout=2)
        for task in self._under_way:
            task.cancel()
        await asyncio.gather(*self._under_way, return_exceptions=True)

    async def _attempt(self, deed):
        self._sim.note(f"OPERATOR {deed}")
        try:
            await getattr(self, f"_{deed}")()
            self.counts[f"{deed} done"] += 1
        except Refused as refusal:
            self._sim.note(f"OPERATOR {deed} is refused: {refusal}")
            self.counts[f"{deed} refused"] += 1
        except Exception as error:
            self._sim.fail(error)

    async def _split(self):
        key = self._random.choice([*self._keys, *"chpv"]).encode()
        await self._sim.split(key + self._random.choice([b"", b"", b"\0", b"/5"]))

    async def _merge(self):
        starts = [r.span.start[1:] for r in self._sim.ranges() if r.span.start > USER]
        await self._sim.merge(self._random.choice(starts or [b"none"]))

    async def _add(self):
        if len(self._sim.machines) < _MOST_NODES:
            await self._sim.add()

    async def _remove(self):
        await self.remove(self._random.choice(self._sim.present()).id)

    async def remove(self, id):
        for _ in range(20):  # it is refused while too many others are down
            with suppress(Refused):
                return await self._sim.remove(id)
            await asyncio.sleep(0.3)
        return await self._sim.remove(id)

    async def _drain(self):
        machine = self._random.choice(self._sim.present())
        with suppress(TimeoutError):
            async with asyncio.timeout(self._random.random() * 3):
                await self._sim.change("DrainNode", NodeRequest(id=machine.id))
        await self._sim.add(machine)
