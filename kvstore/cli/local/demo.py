"""`kvctl cluster demo`: transfers through a leader's death, with every balance accounted for."""

import asyncio
import signal
import tempfile
import time
from pathlib import Path
from random import Random

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

import kvstore
from kvstore.cli.local.processes import LocalCluster, write_config
from kvstore.client.admin import Admin
from kvstore.net.ports import free_addresses

_ACCOUNTS = [f"{name}/{n:03}" for name in ("ann", "max", "zoe") for n in range(300)]
_OPENING_BALANCE = 1000
_TRANSFERS = 6000
_TELLERS = 24


def run(nodes: int, replicas: int) -> bool:
    """Whether all was well."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    console = Console(highlight=False, markup=False, soft_wrap=True)
    with tempfile.TemporaryDirectory(prefix="kvstore-demo-") as folder:
        path = Path(folder, "cluster.toml")
        write_config(path, free_addresses(nodes), replicas=replicas, splits=["h", "p"])
        cluster = LocalCluster(path)
        try:
            cluster.start(cluster.ids)
            console.print(f"Started {nodes} nodes at {', '.join(cluster.endpoints)}.")
            return asyncio.run(_Demo(cluster, console).run())
        finally:
            cluster.kill(cluster.ids)
            console.print("Stopped the nodes and removed their data.")


async def _transfer(tx: kvstore.aio.Transaction, source: str, target: str, amount: int) -> bool:
    balance = int(await tx.get(source) or 0)
    if balance < amount:
        return False
    tx.put(source, str(balance - amount))
    tx.add(target, amount)
    return True


class _Demo:
    def __init__(self, cluster: LocalCluster, console: Console) -> None:
        self._cluster = cluster
        self._admin = Admin(cluster.endpoints, timeout=10)
        self._db = kvstore.aio.connect(cluster.endpoints, timeout=30, cluster="")
        self._say = console.print
        columns = TextColumn("transfers"), BarColumn(), MofNCompleteColumn()
        self._progress = Progress(*columns, console=console, transient=True)
        self._bar = self._progress.add_task("", total=_TRANSFERS)
        self._expected = dict.fromkeys(_ACCOUNTS, _OPENING_BALANCE)
        self._random = Random()
        self._begun = self._acknowledged = 0
        self._slowest = 0.0

    async def run(self) -> bool:
        async with self._db:
            await self._db.atomic(*(kvstore.Put(a, str(_OPENING_BALANCE)) for a in _ACCOUNTS))
            self._say(f"Opened {len(_ACCOUNTS)} accounts over three ranges.")
            started = time.monotonic()
            with self._progress:
                tellers = [self._teller() for _ in range(_TELLERS)]
                victim, _ = await asyncio.gather(self._kill_and_restart(), asyncio.gather(*tellers))
            rate = self._acknowledged / (time.monotonic() - started)
            self._say(
                f"{self._acknowledged:,} transfers were acknowledged, {rate:,.0f} a second. "
                f"None failed, and the slowest took {self._slowest:.2f} s."
            )
            return await self._audit(victim)

    async def _teller(self) -> None:
        while self._begun < _TRANSFERS:
            self._begun += 1
            source, target = self._random.sample(_ACCOUNTS, 2)
            amount, started = self._random.randint(1, 50), time.monotonic()
            if await self._db.transact(_transfer, source, target, amount):
                self._expected[source] -= amount
                self._expected[target] += amount
            self._acknowledged += 1
            self._slowest = max(self._slowest, time.monotonic() - started)
            self._progress.advance(self._bar)

    async def _kill_and_restart(self) -> int:
        await self._until(_TRANSFERS // 3)
        ranges = (await asyncio.to_thread(self._admin.status)).ranges
        led = next(r for r in ranges if r.leader)
        await asyncio.to_thread(self._cluster.kill, [led.leader])
        self._say(f"After {self._acknowledged:,}: SIGKILL to node {led.leader}, a range's leader.")
        await self._until(_TRANSFERS // 2)
        await asyncio.to_thread(self._cluster.start, [led.leader])
        self._say(f"After {self._acknowledged:,}: node {led.leader} is back.")
        return led.leader

    async def _until(self, acknowledged: int) -> None:
        while self._acknowledged < acknowledged:
            await asyncio.sleep(0.01)

    async def _audit(self, victim: int) -> bool:
        """Read from the node that was killed, where it has a replica, to show that it caught up."""
        for r in (await asyncio.to_thread(self._admin.status)).ranges:
            if victim in r.replicas:
                await asyncio.to_thread(self._admin.transfer, r.span.start, victim)
        stored = {e.key.decode(): int(e.value or 0) async for e in self._db.scan()}
        for account in sorted(stored | self._expected):
            if (actual := stored.get(account)) != (expected := self._expected.get(account)):
                self._say(f"WRONG: {account} holds {actual}, and should hold {expected}.")
        if stored == self._expected:
            self._say(f"OK: all {len(stored)} balances match, and total {sum(stored.values()):,}.")
        return stored == self._expected
