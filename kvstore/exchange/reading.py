"""Reads a file of any of the formats. Its content says which; its name plays no part."""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import BinaryIO

from kvstore import textfile
from kvstore.client.loading import Row
from kvstore.exchange import delimited, documents
from kvstore.exchange.delimited import Layout

_JSON = re.compile(r"\s*(\{|\[\s*[{\]])")
_NOT_TEXT = {
    b"PK\x03\x04": "a zip file or a workbook; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


def read(
    file: BinaryIO,
    format: str | None,
    encoding: str | None,
    layout: Layout,
    warn: Callable[[str], object],
) -> Iterator[Row]:
    """From its start. Raises ValueError at the first line that is wrong."""
    file.seek(0)
    head = file.read(4)
    for mark, what in _NOT_TEXT.items():
        if head.startswith(mark):
            raise ValueError(f"it is {what}")
    file.seek(0)
    chunks = textfile.read_chunks(file, encoding, "pass --encoding, such as cp1252")
    first = next(chunks, "")
    if not first.strip() and not (first := first + next(chunks, "")).strip():
        return iter(())
    if format in ("jsonl", "etcd") or (format is None and _JSON.match(first)):
        return documents.read(chain([first], chunks), warn)
    return delimited.read(textfile.lines_of(chain([first], chunks)), layout)
