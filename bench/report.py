"""The results as Markdown, and as a chart."""

from statistics import median

from bench.measuring import Bench

_TIMING = ("calls", "per_second", "p50_ms", "p99_ms", "max_ms", "cpu_us")
_COLOURS = {"kvstore": "#2f7ed8", "etcd": "#98a2b3", "etcd, Go": "#5b6577"}
_WORKS = "put", "get", "transfer", "hot transfer"
_CHARTED = [
    *(f"{work}, 16 processes" for work in _WORKS),
    *_WORKS,
    *(f"YCSB {letter}" for letter in "ABCDEF"),
]


def tables(bench: Bench) -> str:
    timings = [
        "| work | who | calls/s | spread | p50 ms | p99 ms | longest ms | CPU µs a call |",
        "|---" * 8 + "|",
    ]
    others = ["| work | who | figure | median | spread |", "|---" * 5 + "|"]
    for row, contestants in bench.results.items():
        for number, (name, rounds) in enumerate(contestants.items()):
            start = f"| {'' if number else row} | {name} |"
            columns = {figure: [figures[figure] for figures in rounds] for figure in rounds[0]}
            if "per_second" in columns:
                rate, *rest = (_number(median(columns[figure])) for figure in _TIMING[1:])
                timings.append(
                    f"{start} {rate} | {_spread(columns['per_second'])} | {' | '.join(rest)} |"
                )
            for figure, values in columns.items():
                if figure not in _TIMING:
                    others.append(
                        f"{start} {figure} | {_number(median(values))} | {_spread(values)} |"
                    )
    return "\n\n".join("\n".join(table) for table in (timings, others) if len(table) > 2) + "\n"


def _spread(values: list[float]) -> str:
    return f"{_number(min(values))} to {_number(max(values))}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 or value == int(value) else f"{value:.2g}"


def chart(bench: Bench) -> str:
    """Each row has its own scale."""
    left, width, y, shapes = 170, 380, 34, []
    for row in filter(bench.results.__contains__, _CHARTED):
        rates = {name: bench.median(row, name) for name in _COLOURS if name in bench.results[row]}
        shapes.append(f'<text x="{left - 10}" y="{y + 11}" text-anchor="end">{row}</text>')
        for name, rate in rates.items():
            length = round(width * rate / max(rates.values()))
            shapes.append(
                f'<rect x="{left}" y="{y}" width="{length}" height="13" fill="{_COLOURS[name]}"/>'
            )
            shapes.append(f'<text x="{left + length + 6}" y="{y + 11}">{rate:,.0f} {name}</text>')
            y += 15
        y += 10
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{y}" '
        'font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{left}" y="20" font-weight="bold">Calls a second</text>',
    ]
    return "\n".join([*lines, *shapes, "</svg>\n"])
