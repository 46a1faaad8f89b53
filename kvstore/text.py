"""Bytes and durations as people read and type them."""

import base64
import json
import math
import re
from datetime import UTC, datetime

_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_UNESCAPES = {b"\\": b"\\", b"n": b"\n", b"r": b"\r", b"t": b"\t"}
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES = {"B": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}


def escape(data: bytes) -> str:
    """Printable text that `unescape` turns back into `data`. It cannot steer a terminal."""
    text = data.decode(errors="surrogateescape")
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isprintable():
        return character
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


def unescape(data: bytes) -> bytes:
    def replace(match: re.Match[bytes]) -> bytes:
        if match[1]:
            return bytes([int(match[1], 16)])
        if match[2] not in _UNESCAPES:
            raise ValueError(
                f"'\\{escape(match[2])}' is not an escape; use \\\\, \\n, \\r, \\t or \\xNN"
            )
        return _UNESCAPES[match[2]]

    return re.sub(rb"\\(?:x([0-9a-fA-F]{2})|(.?))", replace, data, flags=re.DOTALL)


def quote(key: bytes) -> str:
    """A key for use in a message."""
    return f"'{escape(key[:80])}'" + ("..." if len(key) > 80 else "")


def to_json(value: object) -> str:
    """On one line. Bytes become text if they are UTF-8, and otherwise {"base64": ...}."""
    return _ENCODER.encode(value)


def to_utf8_json(value: object) -> bytes:
    """The same with letters unescaped. It still cannot break a line or steer a terminal."""
    text = _UTF8_ENCODER.encode(value)
    return _CONTROLS.sub(lambda match: f"\\u{ord(match[0]):04x}", text).encode()


def _bytes_in_json(data: bytes) -> object:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data).decode()}


_ENCODER = json.JSONEncoder(default=_bytes_in_json)
_UTF8_ENCODER = json.JSONEncoder(default=_bytes_in_json, ensure_ascii=False)
_CONTROLS = re.compile(r"[\x7f-\x9f\u2028\u2029]")


def parse_duration(text: str) -> float:
    """Seconds, from the likes of "250ms" or "1h30m"."""
    part = r"\s*([0-9]+(?:\.[0-9]+)?)\s*(ms|s|m|h|d)\s*"
    if re.fullmatch(f"(?:{part})+", text):
        seconds = sum(float(number) * _SECONDS[unit] for number, unit in re.findall(part, text))
        if math.isfinite(seconds):
            return seconds
    raise ValueError(f'{text!r} is not a duration; write it like "250ms", "30s", "5m" or "1h"')


def parse_size(text: str) -> int:
    if match := re.fullmatch(r"\s*([0-9]{1,15})\s*(B|KiB|MiB|GiB)\s*", text):
        return int(match[1]) * _BYTES[match[2]]
    raise ValueError(f'{text!r} is not a size; write it like "512KiB", "64MiB" or "1GiB"')


def format_time(version: int) -> str:
    time = datetime.fromtimestamp(version / 1e9, UTC)
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def format_size(size: int) -> str:
    unit = next((unit for unit in reversed(_BYTES) if size >= _BYTES[unit]), "B")
    return f"{size} B" if unit == "B" else f"{size / _BYTES[unit]:.1f} {unit}"


def parse_address(text: str) -> str:
    """`host:port`, without surrounding space and with the host in lower case."""
    match = re.fullmatch(r"([a-z0-9_.-]+|\[[0-9a-f:.]+\]):([0-9]{1,5})", text.strip().lower())
    if match is None or not 0 < int(match[2]) < 65536:
        raise ValueError(f'{text!r} is not an address; write host:port, like "127.0.0.1:7401"')
    return f"{match[1]}:{int(match[2])}"
