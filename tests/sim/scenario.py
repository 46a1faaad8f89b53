"""For tests that steer a simulated cluster by hand."""

import asyncio
import functools
import inspect

from kvstore.net.streams import TALK
from kvstore.v1.peer_pb2 import Envelope
from tests.harness.simulation import Simulation
from txn.context import RequestContext


def scenario(**settings):
    """Turns `async def test(sim)` into a test."""

    def decorate(story):
        @functools.wraps(story)
        def test(**fixtures):
            Simulation(echo=True, **settings).run(functools.partial(story, **fixtures))

        test.__signature__ = inspect.Signature([*inspect.signature(story).parameters.values()][1:])
        return test

    return decorate


def serve(sim, node, kind, request, seconds=1):
    """Hand a request straight to a node's gateway, as a gRPC service would."""
    machine, copy = sim.machines[node], type(request).FromString(request.SerializeToString())
    return machine.process.spawn(
        machine.node.parts.gateway.serve(kind, copy, RequestContext.lasting(seconds))
    )


async def restart(sim, *ids, downtime=0.001):
    for id in ids:
        sim.machines[id].crash(power_cut=True)
    await asyncio.sleep(downtime)
    for id in ids:
        sim.machines[id].start()
    await sim.until(lambda: all(sim.machines[id] in sim.serving() for id in ids))


def cut(sim, sender, receiver):
    """Nothing gets through, not even by way of a third node."""
    sim.network.cuts_stop_relays = True
    sim.network.cut.add((f"node {sender}", f"node {receiver}"))


def record_calls(sim, kind):
    """The list fills with the calls of that kind that nodes send each other from now on."""
    calls = []

    def tap(sender, receiver, data):
        calls.extend(call for call in Envelope.FromString(data).calls if call.HasField(kind))

    sim.network.taps.append(tap)
    return calls


def leader_state(sim, key):
    return sim.replicas_of(key)[sim.leader_of(key)].machine


async def stall_a_write(sim, call, seconds=0.2):
    """Its entry reaches no follower for a while, though heartbeats do."""
    end, send = sim.loop.time() + seconds, sim.network.send

    def send_without_appends(stream, data):
        if data and stream.route == TALK and sim.loop.time() < end:
            envelope = Envelope.FromString(data)
            kept = [item for item in envelope.raft if item.kind != item.APPEND]
            del envelope.raft[:]
            envelope.raft.extend(kept)
            data = envelope.SerializeToString()
        send(stream, data)

    sim.network.send = send_without_appends
    writing = asyncio.ensure_future(call)
    await asyncio.sleep(0.01)
    return writing
