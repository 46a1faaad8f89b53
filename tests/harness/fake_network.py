"""A network in virtual time.

Envelopes between nodes are lost, delayed, repeated and reordered one by one. The other streams
behave like TCP: they deliver in order, stall while the path is cut, and may break at any message.
"""

import asyncio
from collections import Counter, deque

from kvstore.net.streams import TALK, Disconnected
from kvstore.v1.peer_pb2 import Envelope
from tests.harness.virtual_loop import current_process


class Fabric:
    def __init__(self, random):
        self.random = random
        self.listeners = {}
        """By address: a process and its handlers."""
        self.cut = set()
        """Pairs of process names: nothing gets from the first to the second."""
        self.cuts_stop_relays = False
        """Envelopes do not get from the first to the second by way of a third node either."""
        self.latency = 0.001
        self.dial_seconds = 0
        """How long a new stream takes to carry anything, as when names are slow to look up."""
        self.extra_latency = {}
        """By pair of process names, like `cut`."""
        self.loss = self.repetition = self.delay = self.breakage = 0.0
        self.faults = Counter()
        self.taps = []
        """Called with the sender, the receiver and each envelope that is sent."""
        self._ends = {}

    def open(self, address, route):
        near = _End(self, current_process(), route)
        process, handlers = self.listeners.get(address, (None, None))
        if not near.process.alive:
            return near
        if process is None or not process.alive:
            near.process.call_at(_now() + self._transit(), near.arrive, None)
            return near
        near.far = far = _End(self, process, route)
        far.far, far.is_caller = near, False
        self._ends[near] = self._ends[far] = None

        async def serve():
            try:
                await handlers[route](far)
            finally:
                far.close()

        process.spawn(serve())
        return near

    async def close(self):
        pass

    def reset_streams_of(self, process):
        """What the operating system does for a killed process, and a power cut does not."""
        for end in [end for end in self._ends if end.process is process]:
            self._carry(end, None)

    def reset_streams_between(self, pairs):
        """What a firewall does that rejects packets instead of dropping them."""
        for end in self._ends:
            if (end.process.name, end.far.process.name) in pairs:
                end.process.call_at(_now(), end.arrive, None)

    def send(self, end, message):
        random = self.random
        if end.far is None or not end.process.alive:
            return
        if message is not None and end.route == TALK:
            for tap in self.taps:
                tap(end.process, end.far.process, message)
            if self._is_cut(end) or self._happens("lost", self.loss):
                return
            if self.cuts_stop_relays and self.cut and end.is_caller:
                message = self._without_relayed(end.process.name, message)
            for _ in range(1 + self._happens("repeated", self.repetition)):
                if self._happens("delayed", self.delay):
                    late = _now() + random.choice([0.01, 0.1, 1.5]) * random.random()
                    end.far.process.call_at(late, end.far.arrive, message)
                else:
                    self._carry(end, message)
        elif message is not None and self._happens("broken", self.breakage):
            self._carry(end, message if random.random() < 0.5 else None)
            self._carry(end, None)
            end.arrive(None)
        else:
            self._carry(end, message)

    def _without_relayed(self, sender, data):
        envelope = Envelope.FromString(data)
        for item in envelope.relayed:
            if (sender, f"node {item.to}") in self.cut:
                item.to = 0
        return envelope.SerializeToString()

    def _carry(self, end, message):
        end.in_transit.append(message)
        if len(end.in_transit) == 1:
            extra = self.extra_latency.get((end.process.name, end.far.process.name), 0)
            self._schedule(end, max(0, end.connected_at - _now()) + self._transit() + extra)

    def _schedule(self, end, seconds):
        end.far.process.call_at(_now() + seconds, self._deliver, end)

    def _deliver(self, end):
        if self._is_cut(end):
            self._schedule(end, 0.2)
            return
        while end.in_transit:
            end.far.arrive(end.in_transit.popleft())
        if end.far.ended:
            self._ends.pop(end, None)
            self._ends.pop(end.far, None)

    def _is_cut(self, end):
        return (end.process.name, end.far.process.name) in self.cut

    def _transit(self):
        return self.latency * (0.5 + self.random.expovariate(2))

    def _happens(self, fault, chance):
        happens = chance > 0 and self.random.random() < chance
        self.faults[f"{fault} message"] += happens
        return happens


class _End:
    incomplete_bytes = 0
    is_caller = True

    def __init__(self, fabric, process, route):
        self._fabric, self.process, self.route = fabric, process, route
        self.far = None
        self.connected_at = _now() + fabric.dial_seconds
        self.in_transit = deque()
        self.ended = False
        self._inbox = asyncio.Queue()

    def arrive(self, message):
        if not self.ended:
            self.ended = message is None
            self._inbox.put_nowait(message)

    async def wait_connected(self):
        if self.connected_at > _now():
            await asyncio.sleep(self.connected_at - _now())

    async def send(self, message):
        if self.ended:
            raise Disconnected
        self._fabric.send(self, message)

    async def receive(self):
        message = await self._inbox.get()
        if message is None:
            raise Disconnected
        return message

    def close(self):
        self._fabric.send(self, None)
        self.arrive(None)


def _now():
    return asyncio.get_running_loop().time()
