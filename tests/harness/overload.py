"""Offers a real cluster far more writes than it can serve, and watches its memory and its leaders.

First the cluster's capacity is measured. Then raw streams, which know nothing of the client
library's restraint, offer a multiple of it on a fixed schedule, answered or not.
"""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import click
import uvloop

import kvstore
from kvstore.net.dialling import TcpNetwork
from kvstore.net.streams import BATCH
from kvstore.v1.kv_pb2 import BatchRequest, BatchResponse, Request
from tests.harness.processes import Cluster
from txn.v1.data_pb2 import Bundle, Write

_STREAMS_PER_NODE = 8
_VALUE = bytes(256)
_HEAP_LIMIT = 500e6


class Flood:
    def __init__(self, cluster):
        self._cluster = cluster
        self.served = self.refused = 0

    async def run(self, seconds, per_second):
        """`per_second=None` sends a batch only when the one before is answered."""
        network, tasks = TcpNetwork(), []
        for prefix, id in zip("amz", self._cluster.ids, strict=True):
            for _ in range(_STREAMS_PER_NODE):
                stream = network.open(self._cluster.address(id), BATCH)
                tasks.append(asyncio.create_task(self._stream(stream, prefix, per_second)))
        done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await network.close()
        assert not done, f"a stream ended: {done.pop().exception()!r}"

    async def _stream(self, stream, prefix, per_second):
        def request():
            keys = [f"{prefix}/{int.from_bytes(os.urandom(2))}".encode() for _ in range(256)]
            bundle = Bundle(keys=keys, values=[_VALUE] * 256, actions=[Bundle.PUT] * 256)
            return Request(patience_ms=1000, commit=Write(bundle=bundle))

        batches = [BatchRequest(requests=[request()]).SerializeToString() for _ in range(16)]
        answered = asyncio.Semaphore(2)
        reading = asyncio.create_task(self._read(stream, answered))
        try:
            due = time.monotonic()
            while True:
                for batch in batches:
                    if per_second is None:
                        await answered.acquire()
                    else:
                        due += 256 * 3 * _STREAMS_PER_NODE / per_second
                        await asyncio.sleep(due - time.monotonic())
                    await stream.send(batch)
        finally:
            reading.cancel()
            stream.close()

    async def _read(self, stream, answered):
        while True:
            for response in BatchResponse.FromString(await stream.receive()).responses:
                answered.release()
                self.served += len(response.outcome.versions)
                self.refused += 256 * response.HasField("failure")


async def _experiment(cluster, seconds, factor):
    gauge = Flood(cluster)
    await gauge.run(10, None)
    capacity = gauge.served / 10
    print(f"capacity: {capacity:,.0f} puts a second; offering {factor * capacity:,.0f}", flush=True)

    def elections():
        return sum(cluster.log(id).count(" in term ") for id in cluster.ids)

    before, flood, peak, waits = elections(), Flood(cluster), 0, []
    flooding = asyncio.create_task(flood.run(seconds, factor * capacity))
    async with kvstore.aio.connect(cluster.endpoints, timeout=30) as bystander:
        while not flooding.done():
            peak = max(peak, *map(cluster.heap, cluster.ids))
            started = time.monotonic()
            await bystander.add("bystander", 1)
            waits.append(time.monotonic() - started)
            await asyncio.sleep(0.2)
    await flooding
    served, refused = flood.served / seconds, flood.refused / seconds
    print(f"served {served:,.0f} a second and refused {refused:,.0f}; the rest was made to wait")
    print(f"a bystander's write took {median(waits):.2f} s, and {max(waits):.2f} s at worst")
    print(f"largest heap: {peak / 1e6:.0f} MB; elections: {elections() - before}")
    return peak < _HEAP_LIMIT and elections() == before


@click.command(help=__doc__)
@click.option("--seconds", type=click.IntRange(1, 600), default=60, show_default=True)
@click.option("--factor", type=click.IntRange(1, 100), default=10, show_default=True)
def main(seconds, factor):
    with tempfile.TemporaryDirectory(prefix="kvstore-overload-") as folder:
        cluster = Cluster(Path(folder))
        try:
            cluster.start(cluster.ids)
            cluster.place(a=1, m=2, z=3)
            passed = uvloop.run(_experiment(cluster, seconds, factor))
        finally:
            cluster.close()
    sys.exit(not passed)


if __name__ == "__main__":
    main(prog_name="scripts/overload")
