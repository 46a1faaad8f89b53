"""Splits a line into words, with the quoting of a Unix shell and nothing else of it."""

import os
import re

from kvstore.text import unescape

_PIECE = re.compile(
    r"""
      (?P<space>\s+)
    | \$'(?P<escaped>(?:[^'\\]|\\.)*)'
    | '(?P<single>[^']*)'
    | "(?P<double>(?:[^"\\]|\\.)*)"
    | \\(?P<quoted>[\s'"\\\#$])
    | (?P<plain>[^'"\s\\$]+|[\\$])
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)


def split(line: str) -> list[str]:
    """The words, as they would arrive in `sys.argv`. Raises ValueError for bad quoting."""
    words: list[bytes] = []
    position, between_words = 0, True
    while position < len(line) and not (between_words and line[position] == "#"):
        piece = _PIECE.match(line, position)
        if piece is None:
            raise ValueError(f"the quote in column {position + 1} is never closed")
        position, kind = piece.end(), piece.lastgroup or ""
        if kind != "space":
            if between_words:
                words.append(b"")
            words[-1] += _meaning(kind, piece[kind].encode(errors="surrogateescape"))
        between_words = kind == "space"
    return [os.fsdecode(word) for word in words]


def _meaning(kind: str, text: bytes) -> bytes:
    if kind == "escaped":
        return unescape(re.sub(rb"\\(.)", lambda m: b"'" if m[1] == b"'" else m[0], text))
    if kind == "double":
        return re.sub(rb'\\(["\\])', rb"\1", text)
    return text
