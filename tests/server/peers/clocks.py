"""Nodes' clocks that the test sets by hand, on a time that moves in whole milliseconds."""

from kvstore.server.host import Host
from kvstore.server.peers.clock import NodeClock
from tests.harness.virtual_loop import VirtualLoop

MS = 1_000_000
DAY = 86_400_000
START = 1_800_000_000_000 * MS
"""The true time when a test begins."""


def at(ms):
    return START + ms * MS


def ms_of(timestamp):
    return round((timestamp - START) / MS)


class World:
    def __init__(self):
        self._loop = VirtualLoop()
        self._skipped_ms = 0

    @property
    def ms(self):
        return self._skipped_ms + int(self._loop.time() * 1000)

    def skip(self, ms):
        self._skipped_ms += ms

    def after(self, ms, action):
        self._loop.call_later(ms / 1000, action)

    def run(self, work):
        return self._loop.run_until_complete(work)

    def ms_to_run(self, work):
        began = self.ms
        self.run(work)
        return self.ms - began

    def cluster(self, *offsets_ms):
        """Nodes 1, 2, ..., whose clocks are that far ahead, and which have measured each other."""
        ids = range(1, len(offsets_ms) + 1)
        nodes = [Node(self, id, set(ids) - {id}, offsets_ms[id - 1]) for id in ids]
        talk(nodes)
        return nodes


class Node:
    """Its maximum offset is 250 ms."""

    def __init__(self, world, id=1, peers=(), offset_ms=0, ceiling=0):
        self.world, self.id, self.peers, self.offset_ms = world, id, peers, offset_ms
        self.uptime_ms = 1_000_000 * id  # when the test begins
        self.restart(ceiling)

    def restart(self, ceiling=0):
        host = Host(
            network=None,
            disk=None,
            wall_ns=lambda: at(self.world.ms + self.offset_ms),
            monotonic_ns=lambda: (self.world.ms + self.uptime_ms) * MS,
        )
        self.clock = NodeClock(host, 250 * MS, ceiling)
        self.clock.set_peers(self.peers)

    @property
    def ahead_ms(self):
        """How far the versions that it gives out are ahead of the true time."""
        return ms_of(self.clock.now()) - self.world.ms

    def measure(self, peer, ahead_ms, round_trip_ms=0, jump_ms=0):
        """The peer's answer, which arrives now, shows the true time plus `ahead_ms`."""
        asked_at = self.clock.monotonic() - round_trip_ms * MS
        return self.clock.measure(peer, at(self.world.ms + ahead_ms), asked_at, jump_ms * MS)

    def hear(self, other):
        """Returns whether it finds their clocks to agree, and takes the other's message."""
        now, wall, jump = other.clock.now(), other.clock.wall(), other.clock.jump_ns
        agrees = self.clock.measure(other.id, wall, self.clock.monotonic(), jump)
        return self.clock.adopt(now, wall) and agrees


def talk(nodes):
    """Each hears each. Returns whether all went well."""
    went_well = [one.hear(other) for one in nodes for other in nodes if other is not one]
    return all(went_well)
