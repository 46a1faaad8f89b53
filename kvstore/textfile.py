"""Text files as editors save them."""

import codecs
import io
from collections.abc import Iterable, Iterator
from typing import IO

_CHUNK_BYTES = 1 << 18
_LONGEST_LINE = 16 << 20
_NOT_TEXT = {
    b"PK\x03\x04": "a zip file or a workbook, and not text",
    b"\xd0\xcf\x11\xe0": "a workbook or a document, and not text",
    b"\x1f\x8b": "compressed; unpack it first",
}
_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_lines(file: IO[bytes]) -> Iterator[str]:
    """With any line ending taken off."""
    for line in lines_of(read_chunks(file)):
        yield line.rstrip("\r\n")


def read_chunks(file: IO[bytes], encoding: str | None = None, remedy: str = "") -> Iterator[str]:
    """Text in the encoding that the file shows, or else the one given, or else UTF-8.

    Code pages cannot be told apart, so none is guessed: the ValueError names the line.
    """
    data, line = file.read(_CHUNK_BYTES), 1
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise ValueError(f"it is {what}")
    name = _encoding_shown_by(data) or encoding or "utf-8"
    decoder, is_first = codecs.getincrementaldecoder(name)(), True
    while True:
        try:
            text = decoder.decode(data, final=not data)
            valid = text.partition("\0")[0]
        except UnicodeDecodeError as error:
            text, valid = None, error.object[: error.start].decode(error.encoding, "replace")
        line += valid.count("\n") or valid.count("\r")
        if text != valid:
            advice = "save the file as UTF-8" + (f", or {remedy}" if remedy else "")
            fault = "has a zero byte" if text else f"is not {name.removesuffix('-sig').upper()}"
            raise ValueError(f"line {line} {fault}; {advice}")
        if valid:
            yield valid.lstrip("\ufeff") if is_first else valid
        if not data:
            return
        data, is_first = file.read(_CHUNK_BYTES), False


def lines_of(chunks: Iterable[str]) -> Iterator[str]:
    """With their endings, of any kind."""
    rest, count = "", 0
    for chunk in chunks:
        *lines, rest = io.StringIO(rest + chunk, newline="").readlines() or [""]
        yield from lines
        count += len(lines)
        if len(rest) > _LONGEST_LINE:
            raise ValueError(f"line {count + 1} is longer than {_LONGEST_LINE >> 20} MiB")
    if rest := rest.removesuffix("\x1a"):  # DOS ended files so
        yield rest


def _encoding_shown_by(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # Text has no zero characters, so zero bytes are the high bytes of Latin letters in UTF-16.
    zeros = [byte == 0 for byte in head[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return None
