"""Which connections a node serves itself, and that others can do it no harm."""

import asyncio
import socket
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random

import pytest

from kvstore.client import arguments
from kvstore.net import streams
from kvstore.net.dialling import Call, TcpNetwork
from kvstore.net.http2 import ONE_CALL_OPENING
from kvstore.net.streams import Ended
from tests.harness.processes import eventually


def relayed(cluster, id):
    """How many connections the node is copying to grpcio."""
    held = {str(fd.readlink()) for fd in Path(f"/proc/{cluster.pid(id)}/fd").iterdir()}
    rows = [line.split() for line in Path("/proc/net/unix").read_text().splitlines()[1:]]
    named = [r for r in rows if r[-1].startswith("@kvstore-") and f"socket:[{r[6]}]" in held]
    return len(named) - 1  # one of them listens


def dial(address):
    host, _, port = address.partition(":")
    return socket.create_connection((host, int(port)), 20)


@pytest.mark.parametrize("settings", [{}, {"certs": "certs"}], ids=["plain", "TLS"])
def test_clients_and_peers_bypass_grpcio_and_other_calls_reach_it(new_cluster, settings):
    cluster = new_cluster(**settings)
    own = arguments.credentials(cluster.config.certs / "admin" if settings else "", "")
    with cluster.connect() as db:
        db.put("ann", "1")
        db.run(lambda db: db.put("zoe", "2"))
        eventually(lambda: [relayed(cluster, id) for id in cluster.ids] == [0] * 3)

    async def hold_a_standard_call():
        call = TcpNetwork(own).open(cluster.address(1), "/grpc.health.v1.Health/Watch")
        with closing(call):
            await call.send(b"", is_last=True)
            await call.receive()
            return relayed(cluster, 1)

    assert asyncio.run(hold_a_standard_call()) == 1


def test_the_mark_opens_no_other_route_and_no_peer_route_without_a_nodes_certificate(
    new_cluster, monkeypatch
):
    cluster = new_cluster(1, certs="certs")
    status = "/kvstore.v1.Admin/Status"
    routes = status, streams.TALK, streams.MEET, streams.SNAPSHOT
    monkeypatch.setattr("kvstore.net.grpc_call.SERVED_ON_THE_LOOP", (*routes, streams.BATCH))

    async def ending_of(route, folder):
        own = arguments.credentials(cluster.config.certs / folder, "")
        with closing(Call(cluster.address(1), route, own, None)) as call:
            with pytest.raises(Ended) as ended:
                await call.receive()
            return ended.value.status

    for route in routes:
        assert asyncio.run(ending_of(route, "admin")) == streams.PERMISSION_DENIED
    assert asyncio.run(ending_of(streams.BATCH, "client")) == streams.UNAUTHENTICATED
    assert cluster.log(1).count("denied a call from 127.0.0.1") >= 2


def test_garbage_and_silent_connections_are_dropped_and_hurt_nobody(new_cluster):
    cluster, random = new_cluster(1), Random(0)
    with ExitStack() as stack, cluster.connect() as db:
        silent = stack.enter_context(dial(cluster.address(1)))
        silent.sendall(ONE_CALL_OPENING)
        for number in range(200):
            with dial(cluster.address(1)) as noisy:
                opening = ONE_CALL_OPENING[: random.choice([0, 10, 99])]
                noisy.sendall(opening + random.randbytes(random.choice([0, 5, 5000])))
            assert db.add("n", 1) == number + 1
        while silent.recv(1000):  # until the node hangs up
            pass
        eventually(lambda: relayed(cluster, 1) == 0)
    assert "Traceback" not in cluster.log(1)
