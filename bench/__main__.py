import os
import tempfile
from pathlib import Path

import click
import uvloop

from bench import sagas, systems, watching, workloads
from bench.workloads import WORKLOADS, Measurement

_SYSTEMS = {"kvstore": systems.run_kvstore, "etcd": systems.run_etcd}
_WATCHES = {"watch": watching.quiet, "put+watch": watching.busy}
_NAMES = [*WORKLOADS, *_WATCHES, "saga"]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(_NAMES))
@click.option("--seconds", type=click.FloatRange(1, 600), default=20, show_default=True)
@click.option("--only", type=click.Choice(list(_SYSTEMS)), help="Leave the other system out.")
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False),
    default=".",
    help="Where the nodes' data goes for the run. It must be on a real disk.",
)
def main(names: tuple[str, ...], seconds: float, only: str | None, folder: str) -> None:
    """Measure kvstore and etcd in turn, each on a fresh cluster of three nodes."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    print(f"{'':10}{'':9}{'calls/s':>9}{'p50 ms':>9}{'p99 ms':>9}{'CPU us':>9}")
    for name in names or _NAMES:
        rates = []
        for system in [only] if only else _SYSTEMS:
            with tempfile.TemporaryDirectory(prefix=".bench-", dir=folder) as scratch:
                if name != "saga":
                    m = uvloop.run(_measure(system, name, seconds, Path(scratch).absolute()))
                    rates.append(m.per_second)
                    _print_row(name, system, m)
                elif system == "kvstore":
                    uvloop.run(_measure_sagas(seconds, Path(scratch).absolute()))
        if len(rates) == 2 and name != "watch":
            print(f"{name:10}{'ratio':9}{rates[0] / rates[1]:8.1f}x", flush=True)


def _print_row(name: str, system: str, m: Measurement) -> None:
    figures = f"{m.per_second:9,.0f}{m.p50_ms:9.1f}{m.p99_ms:9.1f}{m.cpu_us:9.0f}"
    print(f"{name:10}{system:9}{figures}", flush=True)


async def _measure_sagas(seconds: float, folder: Path) -> None:
    async with systems.run_kvstore(folder) as store:
        async for name, measurement in sagas.measure(store, seconds):
            _print_row(name, "kvstore", measurement)


async def _measure(system: str, name: str, seconds: float, folder: Path) -> Measurement:
    async with _SYSTEMS[system](folder) as store:
        await workloads.load(store)
        if name in _WATCHES:
            return await _WATCHES[name](store, seconds)
        measurement = await workloads.measure(store, WORKLOADS[name], seconds)
        await workloads.audit(store)
        return measurement


main(prog_name="scripts/bench")
