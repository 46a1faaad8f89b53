"""Splits a line into words, with the quoting of a Unix shell and nothing else of it.

One thing is added: a JSON object or list is one word, and keeps its quotes and spaces.
"""

import json
import os
import re

from kvstore.text import unescape

_PIECE = re.compile(
    r"""
      \$'(?P<escaped>(?:[^'\\]|\\.)*)'
    | '(?P<single>[^']*)'
    | "(?P<double>(?:[^"\\]|\\.)*)"
    | \\(?P<quoted>[\s'"\\\#$])
    | (?P<plain>[^'"\s\\$]+|[\\$])
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_JSON_START = re.compile(r"(?:--[a-z-]+=)?(?=[{\[])")
_WORD_END = re.compile(r"\s|\Z", re.ASCII)
_DECODER = json.JSONDecoder(parse_int=str, strict=False)


def split(line: str) -> list[str]:
    """The words, as they would arrive in `sys.argv`. Raises ValueError for bad quoting."""
    words: list[str] = []
    position = 0
    while position < len(line) and line[position] != "#":
        if space := _WORD_END.match(line, position):
            position = space.end()
        else:
            word, position = _json_word(line, position) or _quoted_word(line, position)
            words.append(os.fsdecode(word))
    return words


def _json_word(line: str, start: int) -> tuple[bytes, int] | None:
    if not (opening := _JSON_START.match(line, start)):
        return None
    try:
        _, end = _DECODER.raw_decode(line, opening.end())
    except json.JSONDecodeError:
        return None
    except RecursionError:
        raise ValueError(
            f"the JSON in column {start + 1} is nested too deeply; put it in single quotes"
        ) from None
    return (_encoded(line[start:end]), end) if _WORD_END.match(line, end) else None


def _quoted_word(line: str, start: int) -> tuple[bytes, int]:
    word, position, depth = bytearray(), start, 0
    begins_like_json = _JSON_START.match(line, start)
    while not _WORD_END.match(line, position):
        piece = _PIECE.match(line, position)
        if piece is None:
            raise ValueError(f"the quote in column {position + 1} is never closed")
        position, kind = piece.end(), piece.lastgroup or ""
        if kind == "plain":
            depth += sum(map(piece[0].count, "{[")) - sum(map(piece[0].count, "}]"))
        elif kind in ("single", "double") and begins_like_json and depth > 0:
            raise ValueError(
                f"the word in column {start + 1} is not valid JSON, and would lose its quotes; "
                "mend it, or quote all of it"
            )
        word += _meaning(kind, _encoded(piece[kind]))
    return bytes(word), position


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _meaning(kind: str, text: bytes) -> bytes:
    if kind == "escaped":
        return unescape(re.sub(rb"\\(.)", lambda m: b"'" if m[1] == b"'" else m[0], text))
    if kind == "double":
        return re.sub(rb'\\(["\\])', rb"\1", text)
    return text
