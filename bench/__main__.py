import os
import tempfile
from pathlib import Path

import click
import uvloop

from bench import systems, watching, workloads
from bench.workloads import WORKLOADS, Measurement

_SYSTEMS = {"kvstore": systems.run_kvstore, "etcd": systems.run_etcd}
_WATCHES = {"watch": watching.quiet, "put+watch": watching.busy}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*WORKLOADS, *_WATCHES]))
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
    for name in names or [*WORKLOADS, *_WATCHES]:
        rates = []
        for system in [only] if only else _SYSTEMS:
            with tempfile.TemporaryDirectory(prefix=".bench-", dir=folder) as scratch:
                m = uvloop.run(_measure(system, name, seconds, Path(scratch).absolute()))
            rates.append(m.per_second)
            figures = f"{m.per_second:9,.0f}{m.p50_ms:9.1f}{m.p99_ms:9.1f}{m.cpu_us:9.0f}"
            print(f"{name:10}{system:9}{figures}", flush=True)
        if not only and name != "watch":
            print(f"{name:10}{'ratio':9}{rates[0] / rates[1]:8.1f}x", flush=True)


async def _measure(system: str, name: str, seconds: float, folder: Path) -> Measurement:
    async with _SYSTEMS[system](folder) as store:
        await workloads.load(store)
        if name in _WATCHES:
            return await _WATCHES[name](store, seconds)
        measurement = await workloads.measure(store, WORKLOADS[name], seconds)
        await workloads.audit(store)
        return measurement


main(prog_name="scripts/bench")
