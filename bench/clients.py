"""The ways to call the stores, behind one interface."""

from collections.abc import AsyncIterator
from typing import Any, Protocol

import grpc

import kvstore
from bench.data import PREFIX, balance_of, value_with
from kvstore.protocol.keyspace import end_of
from kvstore.v1.kv_pb2 import GetRequest, GetResponse
from txn.v1.data_pb2 import Op, Outcome, Write


class Basic(Protocol):
    async def put(self, key: bytes, value: bytes) -> object: ...

    async def get(self, key: bytes) -> bytes | None: ...


class Client(Basic, Protocol):
    async def scan(self, start: bytes, limit: int) -> list[bytes | None]:
        """The values."""

    async def transfer(self, source: bytes, target: bytes) -> None:
        """Read both, write both, and try again until it commits."""

    async def rewrite(self, key: bytes) -> None:
        """Read it and write it back, likewise."""

    async def watch(self) -> AsyncIterator[bytes]:
        """The value of each write to any of the keys, from now on."""


class Ours:
    def __init__(self, db: kvstore.aio.Client) -> None:
        self.db = db

    async def put(self, key: bytes, value: bytes) -> object:
        return await self.db.put(key, value)

    async def get(self, key: bytes) -> bytes | None:
        return await self.db.get(key)

    async def scan(self, start: bytes, limit: int) -> list[bytes | None]:
        return [entry.value async for entry in self.db.scan(PREFIX, start=start, limit=limit)]

    async def transfer(self, source: bytes, target: bytes) -> None:
        await self.db.transact(self._move, source, target)

    async def rewrite(self, key: bytes) -> None:
        await self.db.transact(self._rewrite, key)

    async def watch(self) -> AsyncIterator[bytes]:
        commits = await self.db.watch(PREFIX)
        return (change.new or b"" async for commit in commits for change in commit.changes)

    @staticmethod
    async def _move(tx: kvstore.aio.Transaction, source: bytes, target: bytes) -> None:
        source_value, target_value = await tx.get_many([source, target])
        tx.put(source, value_with(balance_of(source_value) - 1))
        tx.put(target, value_with(balance_of(target_value) + 1))

    @staticmethod
    async def _rewrite(tx: kvstore.aio.Transaction, key: bytes) -> None:
        tx.put(key, value_with(balance_of(await tx.get(key))))


class Plain:
    """Our unary calls, all at one node, as a client in another language would make them."""

    def __init__(self, address: str) -> None:
        self.channel = grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self._commit: Any = self.channel.unary_unary("/kvstore.v1.KV/Commit")
        self._get: Any = self.channel.unary_unary("/kvstore.v1.KV/Get")

    async def put(self, key: bytes, value: bytes) -> object:
        write = Write(ops=[Op(key=key, put=value)])
        return Outcome.FromString(await self._commit(write.SerializeToString()))

    async def get(self, key: bytes) -> bytes | None:
        found = GetResponse.FromString(await self._get(GetRequest(keys=[key]).SerializeToString()))
        return found.entries[0].value if found.entries else None


class Etcd:
    def __init__(self, client: Any) -> None:
        self._client = client

    async def put(self, key: bytes, value: bytes) -> object:
        return await self._client.put(key, value)

    async def get(self, key: bytes) -> bytes | None:
        found = await self._client.get(key)  # linearizable unless told otherwise
        return None if found is None else bytes(found.value)

    async def transfer(self, source: bytes, target: bytes) -> None:
        client, ops = self._client, self._client.transactions
        committed = False
        while not committed:
            # Both reads in one call, as on our side.
            _, reads = await client.transaction([], [ops.get(source), ops.get(target)], [])
            (source_value, source_meta), (target_value, target_meta) = (r[0] for r in reads)
            unchanged = [
                ops.mod(source) == source_meta.mod_revision,
                ops.mod(target) == target_meta.mod_revision,
            ]
            writes = [
                ops.put(source, value_with(balance_of(source_value) - 1)),
                ops.put(target, value_with(balance_of(target_value) + 1)),
            ]
            committed, _ = await client.transaction(unchanged, writes, [])

    async def scan(self, start: bytes, limit: int) -> list[bytes | None]:
        # aetcd's own calls drop the limit.
        request = self._client._build_get_range_request(start, range_end=end_of(PREFIX))
        request.limit = limit
        return [kv.value for kv in (await self._client.kvstub.Range(request)).kvs]

    async def rewrite(self, key: bytes) -> None:
        client, ops, committed = self._client, self._client.transactions, False
        while not committed:
            found = await client.get(key)
            write = ops.put(key, value_with(balance_of(found.value)))
            committed, _ = await client.transaction(
                [ops.mod(key) == found.mod_revision], [write], []
            )

    async def watch(self) -> AsyncIterator[bytes]:
        events = await self._client.watch_prefix(PREFIX)

        async def values() -> AsyncIterator[bytes]:
            try:
                async for event in events:
                    yield event.kv.value
            finally:
                await events.cancel()

        return values()
