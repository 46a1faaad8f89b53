import gc
import os
from pathlib import Path

import click
import uvloop

from bench import latency, report, sagas, size, throughput, watching, workers, ycsb
from bench.measuring import Bench

_ROWS = {
    "workers": workers.workers,
    "put": throughput.put,
    "get": throughput.get,
    "transfer": throughput.transfer,
    "hot": throughput.hot,
    "add": throughput.add,
    "ycsb": ycsb.ycsb,
    "interfaces": throughput.interfaces,
    "alone": latency.alone,
    "steady": latency.steady,
    "failover": latency.failover,
    "kvctl": latency.start_up,
    "size": size.size,
    "watch": watching.watch,
    "saga": sagas.sagas,
}
_ON_REQUEST = {"old-sagas": sagas.old_sagas}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*_ROWS, *_ON_REQUEST]))
@click.option("--seconds", type=click.FloatRange(1, 600), default=4, show_default=True)
@click.option("--put-seconds", type=click.FloatRange(1, 600), default=60, show_default=True)
@click.option("--rounds", type=click.IntRange(1, 99), default=3, show_default=True)
@click.option("--chart", type=click.Path(dir_okay=False, path_type=Path), help="Draw an SVG file.")
def main(
    names: tuple[str, ...], seconds: float, put_seconds: float, rounds: int, chart: Path | None
) -> None:
    """Measure kvstore and etcd in turn. Their data goes in the current folder."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    gc.freeze()  # so that the load's own pauses are not counted as either store's
    gc.set_threshold(50_000, 20, 100)
    bench = Bench(seconds, put_seconds, rounds)

    async def run() -> None:
        for name in names or _ROWS:
            await (_ROWS | _ON_REQUEST)[name](bench)

    try:
        uvloop.run(run())
    finally:
        print("\n" + report.tables(bench))
        if chart is not None:
            chart.write_text(report.chart(bench))


if __name__ == "__main__":  # and not in a worker process
    main(prog_name="scripts/bench")
