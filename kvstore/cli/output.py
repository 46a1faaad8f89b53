"""Tables for people and JSON for programs. Neither lets stored bytes steer a terminal."""

import sys
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from kvstore.text import escape, to_json

_ROWS_MEASURED = 200
_WIDEST_PADDING = 48


def show(data: bytes, *, lines: bool = False) -> str:
    """Plain text as it is. Anything else as $'...', which both bash and our shell read back."""
    text = data.decode(errors="surrogateescape")
    visible = text.replace("\n", "").replace("\t", "") if lines else text
    if visible.isprintable() and not text.startswith("$'"):
        return text
    return "$'" + escape(data).replace("'", "\\x27") + "'"


def warn(text: str) -> None:
    print(f"Warning: {text}.", file=sys.stderr)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Streams: the widths come from the first rows."""
    cells = ([show(c) if isinstance(c, bytes) else str(c) for c in row] for row in rows)
    first = [list(header), *islice(cells, _ROWS_MEASURED)]
    widths = [min(max(map(len, column)), _WIDEST_PADDING) for column in zip(*first, strict=True)]
    for row in chain(first, cells):
        print("  ".join([*map(str.ljust, row[:-1], widths), row[-1]]))


def document(value: object) -> None:
    print(to_json(value))


def documents(values: Iterable[object]) -> None:
    """A JSON list, streamed with one element to a line."""
    opening = "["
    for value in values:
        sys.stdout.write(opening + to_json(value))
        opening = ",\n "
    print("[]" if opening == "[" else "]")
