"""A worker process for the flaky saga, which notes each call to the ledger in a file."""

import asyncio
import json
import sys
from random import Random

import kvstore
from kvstore.saga import Worker
from tests.harness.saga_workloads import flaky_saga


class FileLedger:
    """All workers append to it, so one that is frozen holds no lock."""

    def __init__(self, path):
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115

    def do(self, *call):
        self._file.write(json.dumps(["do", *call]).encode() + b"\n")

    def undo(self, *call):
        self._file.write(json.dumps(["undo", *call]).encode() + b"\n")


async def main(endpoints, path):
    saga = flaky_saga("order", FileLedger(path), "count", Random(), seconds=0.2)
    await Worker(kvstore.aio.connect(endpoints), [saga], ttl=3).run()


asyncio.run(main(*sys.argv[1:]))
