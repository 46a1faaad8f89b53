"""A million keys beside 100,000, and scans."""

import re
import time
from pathlib import Path

from bench.data import PREFIX, VALUE, key_of
from bench.measuring import Bench, Figures, callers, timed
from bench.systems import OurCluster, run_kvstore
from bench.throughput import getting, putting
from kvstore.cli.admin.load import Timing

_UNSPLIT = "1GiB"
"""So that both sizes stay in three ranges."""


async def size(bench: Bench) -> None:
    few, many = ([*map(key_of, range(count))] for count in (100_000, 1_000_000))
    async with (
        run_kvstore(few, range_max_size=_UNSPLIT) as small,
        run_kvstore(many, range_max_size=_UNSPLIT) as big,
    ):
        both = {"100,000 keys": (small, few), "1,000,000 keys": (big, many)}
        for row, call in ("put", putting), ("get", getting):
            field = {
                name: callers(c.pids, 256, call(c.client, keys)) for name, (c, keys) in both.items()
            }
            await bench.contest(
                f"{row}, by size", field, bench.seconds * (2 if row == "put" else 1)
            )
        await bench.contest("scan", {"kvstore": timed(small.pids, lambda s: _scan(small, s))})
        for round in range(bench.rounds):
            await callers(big.pids, 256, putting(big.client, many))(2)
            bench.note("a node of 1,000,000 keys", "kvstore", _restart(big, round % 3 + 1))


async def _scan(ours: OurCluster, seconds: float) -> Timing:
    began, entries = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        async for entry in ours.db.scan(PREFIX):
            entries += entry.value == VALUE
    return Timing(entries, entries / elapsed, 0, 0, 0)


def _restart(ours: OurCluster, id: int) -> Figures:
    """After SIGKILL under load, until it serves and sees a leader for every range."""
    statuses = [Path(f"/proc/{pid}/status").read_text() for pid in ours.pids]
    heap = max(int(kb) for status in statuses for kb in re.findall(r"RssAnon:\s+(\d+)", status))
    ours.local.kill([id])
    began = time.perf_counter()
    ours.local.start([id])
    return {"heap, MB": heap * 1024 / 1e6, "restart, s": time.perf_counter() - began}
