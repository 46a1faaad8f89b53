"""Reads a file of any of the formats. Its content says which; its name plays no part."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from kvstore import textfile
from kvstore.exchange import delimited, documents
from kvstore.exchange.bulk_load import Row
from kvstore.exchange.delimited import Layout
from kvstore.exchange.items import Warn

_JSON = re.compile(r"\s*(\{|\[\s*[{\]])")
_HEAD = 100


def read(
    file: BinaryIO, format: str | None, encoding: str | None, layout: Layout, warn: Warn
) -> Iterator[Row]:
    """Raises ValueError at the first line that is wrong."""
    chunks, first = textfile.read_chunks(file, encoding, "pass --encoding, such as cp1252"), ""
    while len(first.strip()) < _HEAD and (chunk := next(chunks, "")):
        first += chunk
    if not first.strip():
        return iter(())
    if format in ("jsonl", "etcd", "consul") or (format is None and _JSON.match(first)):
        return documents.read(chain([first], chunks), format, warn)
    return delimited.read(textfile.lines_of(chain([first], chunks)), layout, warn)
