"""Measures the user's own cluster."""

import asyncio
import secrets
import signal
from random import Random

import click

from kvstore import aio, errors
from kvstore.cli import output
from kvstore.cli.session import Command, Session, parse_timeout
from kvstore.text import quote
from txn import limits

_NAMES = ["put", "get", "add", "transfer"]


@click.command(cls=Command)
@click.argument("names", nargs=-1, type=click.Choice(_NAMES))
@click.option("--seconds", type=parse_timeout, default="5", metavar="T", show_default=True)
@click.option("--callers", type=click.IntRange(1, 10_000), default=256, show_default=True)
@click.option(
    "--keys", type=click.IntRange(2, limits.RANGE_DELETES), default=10_000, show_default=True
)
@click.option(
    "--value-size", type=click.IntRange(0, limits.VALUE_BYTES), default=256, show_default=True
)
@click.option("--prefix", default="kvctl-bench/", show_default=True, help="Where its keys go.")
def bench(
    session: Session,
    names: tuple[str, ...],
    seconds: float,
    callers: int,
    keys: int,
    value_size: int,
    prefix: str,
) -> None:
    """Load the cluster, and print rates and latencies. Its keys are deleted afterwards."""
    from kvstore.cli.admin import load

    own = session.data(prefix) + secrets.token_hex(6).encode() + b"/"

    async def measure(db: aio.Client) -> list[dict[str, object]]:
        task = asyncio.current_task()
        assert task is not None
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        work, found = _Workload(db, own, keys, value_size), []
        try:
            await work.fill()
            for name in names or _NAMES:
                timing = await load.run(getattr(work, name), callers, seconds)
                found.append({"name": name} | {k: round(v, 2) for k, v in timing._asdict().items()})
        finally:
            await work.clean_up()
        return found

    try:
        results = session.run(measure)
    except asyncio.CancelledError:
        raise click.Abort from None
    session.report_list(results, "WORK CALLS PER_SECOND P50_MS P99_MS MAX_MS")


class _Workload:
    def __init__(self, db: aio.Client, prefix: bytes, keys: int, value_size: int) -> None:
        self._db = db
        self._prefix = prefix
        self._keys = [prefix + b"k/%06d" % number for number in range(keys)]
        self._value = b"0".ljust(value_size)[:value_size]

    async def fill(self) -> None:
        step = max(1, min(1000, limits.MIB // max(1, len(self._value))))
        for first in range(0, len(self._keys), step):
            puts = (self._db.put(key, self._value) for key in self._keys[first : first + step])
            for ending in await asyncio.gather(*puts, return_exceptions=True):
                if isinstance(ending, BaseException):
                    raise ending

    async def put(self, random: Random) -> None:
        await self._db.put(random.choice(self._keys), self._value)

    async def get(self, random: Random) -> None:
        await self._db.get(random.choice(self._keys))

    async def add(self, random: Random) -> None:
        await self._db.add(self._prefix + b"counter", 1)

    async def transfer(self, random: Random) -> None:
        async def swap(tx: aio.Transaction, keys: list[bytes]) -> None:
            for key, value in zip(keys, reversed(await tx.get_many(keys)), strict=True):
                tx.put(key, value or b"")

        await self._db.transact(swap, random.sample(self._keys, 2))

    async def clean_up(self) -> None:
        try:
            await self._db.delete(self._prefix + b"counter")
            await self._db.delete_range(self._prefix)
        except errors.PermissionDenied:
            raise
        except errors.Error:
            output.warn(
                f"keys may be left; delete them with `kvctl del --prefix {quote(self._prefix)}`"
            )
            raise
