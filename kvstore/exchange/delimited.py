"""CSV and TSV.

Cells are taken literally, except in a row whose `escaped` column says yes. Export escapes whatever
an editor could change or a spreadsheet could run: other bytes than text, line ends, formulas.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import TextIO

from kvstore.exchange.bulk_load import Row
from kvstore.exchange.items import EXPIRY, Ignored, Warn, format_expiry, item
from kvstore.protocol import scan_pages
from kvstore.text import escape, unescape
from txn import limits

_ESCAPED = "escaped"
_DELIMITERS = ",;\t|"
_TITLE_LINES = 30
_FORMULA = re.compile(r"""((?:^|[,;|])[\s"']*)([=+\-@\uff1d\uff0b\uff0d\uff20])""")
"""After a separator too, since a spreadsheet may split the line at another than ours."""
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")


@dataclass(frozen=True)
class Layout:
    key: str = "key"
    value: str = "value"
    newlines: str | None = None
    """What to make of CRLF inside a cell, in a file whose lines end so: "keep" or "lf"."""


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    titles: list[str]
    """The names as they were written."""
    has_spaces_before: bool
    has_spaces_after: bool
    has_crlf: bool


def read(lines: Iterator[str], layout: Layout, warn: Warn) -> Iterator[Row]:
    """`lines` have their endings."""
    csv.field_size_limit(4 * limits.VALUE_BYTES + 1)
    header = _find_header(lines, layout)
    names, width = header.names, len(header.names)
    key_at, value_at = names.index(_plain(layout.key)), names.index(_plain(layout.value))
    expiry_at, escaped_at = (names.index(n) if n in names else None for n in (EXPIRY, _ESCAPED))
    while not names[width - 1] and width > max(key_at, value_at) + 1:
        width -= 1
    titles = names[key_at], names[value_at]
    unused, filled = {*range(width)} - {key_at, value_at, expiry_at, escaped_at}, set[int]()
    for line, cells in _rows(lines, header):
        if len(cells) != width and (len(cells) < width or any(map(str.strip, cells[width:]))):
            raise ValueError(
                f"line {line} has {len(cells)} cells and the header has {width}; put a cell that "
                f"holds {header.delimiter!r} in double quotes, and take out lines that are not data"
            )
        key, value = cells[key_at], cells[value_at]
        if _plain(key) in titles and _plain(value) in titles:
            raise ValueError(f"line {line} repeats the header; take it out")
        if header.has_crlf and ("\r" in key or "\r" in value):
            key, value = (_convert_newlines(line, cell, layout) for cell in (key, value))
        pair = key.encode(), value.encode()
        if escaped_at is not None and cells[escaped_at]:
            pair = _unescaped(line, cells[escaped_at], *pair)
        yield item(line, *pair, "" if expiry_at is None else cells[expiry_at].strip())
        if unused:
            filled.update(at for at in unused if cells[at].strip())
    ignored = Ignored("column")
    ignored.note(header.titles[at] or f"#{at + 1}" for at in sorted(filled))
    ignored.report(warn)


def _find_header(lines: Iterator[str], layout: Layout) -> _Header:
    wanted = _plain(layout.key), _plain(layout.value)
    above: list[str] = []
    for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            names = _names_in(line, delimiter)
            if not set(wanted) <= set(names):
                continue
            for name in *wanted, EXPIRY, _ESCAPED:
                if names.count(name) > 1:
                    raise ValueError(f"line {number} has two columns named {name!r}")
            for earlier, cells in enumerate((_names_in(text, delimiter) for text in above), 1):
                if len(cells) == len(names) and all(cells[names.index(name)] for name in wanted):
                    raise ValueError(
                        f"line {earlier} could be data, but the header is line {number}; move it "
                        "below, or take it out"
                    )
            bare = re.sub('"[^"]*"', "x", line)
            spaces = f"{delimiter} " in bare, f" {delimiter}" in bare
            titles = _titles_in(line, delimiter)
            return _Header(number, delimiter, names, titles, *spaces, "\r" in line)
        above.append(line)
    raise ValueError(
        f"line 1 does not begin JSON, and no line up to {_TITLE_LINES} is a header with the "
        f"columns {layout.key!r} and {layout.value!r}; add one, or pass --key-column and "
        "--value-column"
    )


def _names_in(line: str, delimiter: str) -> list[str]:
    return [*map(_plain, _titles_in(line, delimiter))]


def _titles_in(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    except csv.Error:
        return []


def _rows(lines: Iterable[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line where it begins. Blank rows are left out."""
    line, text = header.line + 1, ""
    reader = csv.reader(
        (text := each for each in lines),
        delimiter=header.delimiter,
        strict=True,
        skipinitialspace=header.has_spaces_before,
    )
    try:
        for cells in reader:
            if header.has_spaces_after and not re.search(r' "(,|;|\||\s|$)', text):
                cells = [cell.rstrip(" ") for cell in cells]
            if any(map(str.strip, cells)):
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line}: a quote is out of place or never closed ({error}); "
            'in a quoted cell, write " as ""'
        ) from None


def _plain(name: str) -> str:
    return name.lstrip("\ufeff").strip().casefold()


def _convert_newlines(line: int, cell: str, layout: Layout) -> str:
    if layout.newlines is None:
        raise ValueError(
            f"line {line}: a cell holds a carriage return, which may have come with the file's "
            "line endings; pass --newlines keep or --newlines lf"
        )
    return cell if layout.newlines == "keep" else re.sub("\r\n?", "\n", cell)


def _unescaped(line: int, flag: str, key: bytes, value: bytes) -> tuple[bytes, bytes]:
    try:
        if _plain(flag) not in ("yes", "no", ""):
            raise ValueError(f"{_ESCAPED} is {flag[:40]!r}, and must be yes, no or empty")
        return (unescape(key), unescape(value)) if _plain(flag) == "yes" else (key, value)
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None


def write(entries: Iterable[scan_pages.Row], file: TextIO, delimiter: str) -> None:
    header = ["key", "value", _ESCAPED, EXPIRY]
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerows(chain([header], map(_cells, entries)))


def _cells(entry: scan_pages.Row) -> list[str]:
    pair, expiry = entry[:2], entry[3]
    texts = [data.decode(errors="surrogateescape") for data in pair]
    is_literal = _plain(texts[0]) not in ("key", "value") and all(map(_is_harmless, texts))
    if not is_literal:
        texts = [_FORMULA.sub(_escape_formula, escape(data)) for data in pair]
        if _plain(texts[0]) in ("key", "value", ""):  # it would pass for a header or a blank row
            texts[0] = _in_hex(texts[0])
    return [*texts, "" if is_literal else "yes", format_expiry(expiry) if expiry else ""]


def _is_harmless(text: str) -> bool:
    is_inert = not _FORMULA.search(text) or bool(_NUMBER.fullmatch(text))
    return is_inert and text.isprintable() and not text.isspace()


def _escape_formula(match: re.Match[str]) -> str:
    return match[1] + _in_hex(match[2])


def _in_hex(text: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in text.encode())
