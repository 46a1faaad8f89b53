"""Digests that tell whether two calls were the same. Equal plain data has equal digests.

Digests are stored, so the form that is hashed must not change from one release to the next.
"""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import partial
from uuid import UUID

_AS_WHITESPACE = bytes.maketrans(b"01", b" \t")
_EPOCH = datetime.fromisoformat("1970-01-01T00:00Z")


def of_bytes(data: bytes) -> bytes:
    """Its 128 bits are spelt in spaces and tabs, so that it can follow a JSON text."""
    bits = f"{int.from_bytes(hashlib.sha256(data).digest()[:16]):0128b}"
    return bits.encode().translate(_AS_WHITESPACE)


def of_call(function: object, args: Sequence[object]) -> bytes:
    """Of its name and arguments, those of a `partial` too. Empty if they contain themselves."""
    keywords: dict[str, object] = {}
    if isinstance(function, partial):
        args, keywords = [*function.args, *args], function.keywords
        function = function.func
    try:
        return of_bytes(
            json.dumps(_form([getattr(function, "__name__", ""), args, keywords])).encode()
        )
    except RecursionError:
        return b""


def _form(value: object) -> object:
    match value:
        case Enum():
            return _form(value.value)
        case None | str():
            return value
        case int() | float() | Decimal():
            return ["number", _number(value)]
        case bytes() | bytearray():
            return ["bytes", value.hex()]
        case list() | tuple():
            return ["list", *map(_form, value)]
        case set() | frozenset():
            return ["set", *sorted(map(_form, value), key=json.dumps)]
        case dict():
            return ["dict", *sorted(map(_form, value.items()), key=json.dumps)]
        case datetime() if value.utcoffset() is not None:
            return ["instant", str(value - _EPOCH)]
        case date() | time() | timedelta() | UUID():
            return ["text", str(value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        return _form({name: getattr(value, name, None) for name in names})
    return ["object"]  # a connection, say, which rightly differs from one try to the next


def _number(value: int | float | Decimal) -> str:
    """One spelling for 30, 30.0 and Decimal("30.00")."""
    number = Decimal(float.__repr__(value) if isinstance(value, float) else value)
    sign, digits, exponent = number.as_tuple()
    if not isinstance(exponent, int):
        return str(number)
    significant = "".join(map(str, digits)).rstrip("0")
    exponent += len(digits) - len(significant)
    return f"{'-' * sign}{significant}e{exponent}" if significant else "0"
