"""Worker processes, as under gunicorn or Celery: each has its own client and one blocking call."""

import asyncio
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from random import Random
from typing import Protocol

import grpc
from aetcd import rpc

import kvstore
from bench.data import HOT_KEYS, KEYS, VALUE, balance_of, value_with
from bench.measuring import Bench, Contestant, Figures, timed
from bench.systems import run_etcd, run_kvstore
from kvstore.cli.admin.load import Timing

_ROWS = {16: ["put", "get", "transfer", "hot transfer"], 1: ["put", "get", "transfer"]}
_START_SECONDS = 0.05


class _Store(Protocol):
    def put(self, key: bytes, value: bytes) -> object: ...

    def get(self, key: bytes) -> bytes | None: ...

    def transfer(self, source: bytes, target: bytes) -> None: ...


class _Ours:
    def __init__(self, endpoints: list[str]) -> None:
        self._db = kvstore.connect(endpoints)

    def put(self, key: bytes, value: bytes) -> object:
        return self._db.put(key, value)

    def get(self, key: bytes) -> bytes | None:
        return self._db.get(key)

    def transfer(self, source: bytes, target: bytes) -> None:
        self._db.transact(self._move, source, target)

    @staticmethod
    def _move(tx: kvstore.Transaction, source: bytes, target: bytes) -> None:
        source_value, target_value = tx.get_many([source, target])
        tx.put(source, value_with(balance_of(source_value) - 1))
        tx.put(target, value_with(balance_of(target_value) + 1))


class _Etcd:
    """Plain grpcio stubs, connected to the leader."""

    def __init__(self, endpoints: list[str]) -> None:
        self._stub = rpc.KVStub(
            grpc.insecure_channel(endpoints[0], [("grpc.enable_http_proxy", 0)])
        )

    def put(self, key: bytes, value: bytes) -> object:
        return self._stub.Put(rpc.PutRequest(key=key, value=value))

    def get(self, key: bytes) -> bytes | None:
        found = self._stub.Range(
            rpc.RangeRequest(key=key)
        ).kvs  # linearizable unless told otherwise
        return found[0].value if found else None

    def transfer(self, source: bytes, target: bytes) -> None:
        # Both reads in one call, as on our side.
        reads = rpc.TxnRequest(
            success=[{"request_range": {"key": key}} for key in (source, target)]
        )
        while True:
            writes = rpc.TxnRequest()
            for response, amount in zip(self._stub.Txn(reads).responses, (-1, 1), strict=True):
                read = response.response_range.kvs[0]
                writes.compare.add(
                    key=read.key, target=rpc.Compare.MOD, mod_revision=read.mod_revision
                )
                put = writes.success.add().request_put
                put.key, put.value = read.key, value_with(balance_of(read.value) + amount)
            if self._stub.Txn(writes).succeeded:
                return


async def workers(bench: Bench) -> None:
    """Puts come first, because they would spoil the total that the transfers must keep."""
    async with run_kvstore() as ours, run_etcd() as etcd:
        with (
            _processes(_Ours, ours.local.endpoints) as our,
            _processes(_Etcd, [etcd.leader]) as its,
        ):
            for work in _ROWS[16]:
                for count in (count for count in _ROWS if work in _ROWS[count]):
                    field = {
                        "kvstore": _contestant(ours.pids, our[:count], work),
                        "etcd": _contestant(etcd.pids, its[:count], work),
                    }
                    await bench.contest(row_name(work, count), field)


def row_name(work: str, processes: int) -> str:
    return f"{work}, {'one process' if processes == 1 else f'{processes} processes'}"


@contextmanager
def _processes(kind: type, endpoints: list[str]) -> Iterator[list[tuple[int, Connection]]]:
    context, started = multiprocessing.get_context("spawn"), []  # grpcio cannot be forked
    try:
        for _ in range(max(_ROWS)):
            near, far = context.Pipe()
            process = context.Process(target=_work, args=(kind, endpoints, far), daemon=True)
            process.start()
            far.close()
            started.append((process, near))
        for _, pipe in started:
            pipe.recv()
        yield [(process.pid or 0, pipe) for process, pipe in started]
    finally:
        for process, _ in started:
            process.kill()
            process.join()


def _contestant(nodes: list[int], processes: list[tuple[int, Connection]], work: str) -> Contestant:
    calls: list[int] = []

    def run(seconds: float) -> Timing:
        began = time.monotonic() + _START_SECONDS
        for _, pipe in processes:
            pipe.send((work, began, began + seconds))
        shares: list[list[float]] = [pipe.recv() for _, pipe in processes]
        calls[:] = map(len, shares)
        return Timing.of([x for share in shares for x in share], time.monotonic() - began)

    measure = timed([*nodes, *(pid for pid, _ in processes)], lambda s: asyncio.to_thread(run, s))

    async def contestant(seconds: float) -> Figures:
        figures = await measure(seconds)
        if work == "hot transfer":
            figures["slowest process, % of the mean rate"] = (
                100 * min(calls) * len(calls) / sum(calls)
            )
        return figures

    return contestant


def _work(kind: type, endpoints: list[str], pipe: Connection) -> None:
    store: _Store = kind(endpoints)
    random = Random()
    calls: dict[str, Callable[[], object]] = {
        "put": lambda: store.put(random.choice(KEYS), VALUE),
        "get": lambda: balance_of(store.get(random.choice(KEYS))),
        "transfer": lambda: store.transfer(*random.sample(KEYS, 2)),
        "hot transfer": lambda: store.transfer(*random.sample(HOT_KEYS, 2)),
    }
    pipe.send(None)
    while True:
        work, start, end = pipe.recv()
        time.sleep(max(0, start - time.monotonic()))
        call, latencies = calls[work], []
        while (started := time.monotonic()) < end:
            call()
            latencies.append(time.monotonic() - started)
        pipe.send(latencies)
