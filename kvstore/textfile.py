"""Text files as editors save them."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_lines(file: IO[bytes]) -> Iterator[str]:
    """Lines of UTF-8, or of what a byte-order mark declares, with any line ending taken off.

    Other encodings cannot be told apart, so they raise a ValueError that names the line.
    """
    buffered = io.BufferedReader(file)  # type: ignore[type-var]
    head = buffered.peek(4)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    number = 0
    try:
        for number, line in enumerate(io.TextIOWrapper(buffered, encoding, errors), 1):  # noqa: B007
            if "\0" in line:
                raise UnicodeError
            line.encode()
            yield line.removesuffix("\n")
    except UnicodeError:
        raise ValueError(f"line {max(number, 1)} is not UTF-8; save the file as UTF-8") from None
