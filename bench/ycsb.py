"""The six core mixes of the Yahoo! Cloud Serving Benchmark, with one value to a record."""

from bisect import bisect
from itertools import accumulate
from random import Random

from bench.clients import Client
from bench.data import KEYS, VALUE, key_of
from bench.measuring import Bench, callers
from bench.systems import run_etcd, run_kvstore
from kvstore.cli.admin.load import Call

MIXES = {
    "A": {"read": 50, "update": 50},
    "B": {"read": 95, "update": 5},
    "C": {"read": 100},
    "D": {"read_latest": 95, "insert": 5},
    "E": {"scan": 95, "insert": 5},
    "F": {"read": 50, "read_modify_write": 50},
}
_CALLERS = 64
_ZIPF = list(accumulate(rank**-0.99 for rank in range(1, len(KEYS) + 1)))
_BY_POPULARITY = Random(0).sample(KEYS, len(KEYS))


def _rank(random: Random) -> int:
    return bisect(_ZIPF, random.random() * _ZIPF[-1])


class _Records:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._keys, self._next = list(KEYS), len(KEYS)

    async def read(self, random: Random) -> None:
        await self._client.get(_BY_POPULARITY[_rank(random)])

    async def update(self, random: Random) -> None:
        await self._client.put(_BY_POPULARITY[_rank(random)], VALUE)

    async def read_latest(self, random: Random) -> None:
        await self._client.get(self._keys[-1 - _rank(random)])

    async def insert(self, random: Random) -> None:
        key, self._next = key_of(self._next), self._next + 1
        await self._client.put(key, VALUE)
        self._keys.append(key)

    async def scan(self, random: Random) -> None:
        await self._client.scan(_BY_POPULARITY[_rank(random)], random.randint(1, 100))

    async def read_modify_write(self, random: Random) -> None:
        await self._client.rewrite(_BY_POPULARITY[_rank(random)])


def _any_of(calls: list[Call]) -> Call:
    return lambda random: random.choice(calls)(random)


async def ycsb(bench: Bench) -> None:
    async with run_kvstore() as ours, run_etcd() as etcd:
        both = {cluster: _Records(cluster.client) for cluster in (ours, etcd)}
        for letter, mix in MIXES.items():
            field = {}
            for cluster, records in both.items():
                calls = [
                    getattr(records, name) for name, share in mix.items() for _ in range(share)
                ]
                field[cluster.name] = callers(cluster.pids, _CALLERS, _any_of(calls))
            await bench.contest(f"YCSB {letter}", field)
