"""One key in a file. Readers raise ValueError, with the line, for anything ambiguous."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from kvstore.client import arguments
from kvstore.exchange.bulk_load import Row
from kvstore.protocol import validation
from kvstore.protocol.keyspace import USER
from txn import limits
from txn.clock import END_OF_TIME, SECOND
from txn.errors import Refused

EXPIRY = "expires_at"

Warn = Callable[[str], object]

_MOST_NAMES = 10


class Ignored:
    """The names of the fields or columns whose content is not imported."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._names: dict[str, None] = {}

    def note(self, names: Iterable[str]) -> None:
        for name in names:
            if len(self._names) <= _MOST_NAMES:
                self._names[name[:40]] = None

    def report(self, warn: Warn) -> None:
        if not (names := [*map(repr, self._names)]):
            return
        listed = ", ".join(names[:_MOST_NAMES]) + " and more" * (len(names) > _MOST_NAMES)
        text = f"ignored the {self._kind}{'s' * (len(names) > 1)} {listed}"
        if re.search("ttl|expir|lease", listed, re.IGNORECASE):
            text += f"; a key expires only by {EXPIRY!r}, a time like 2030-01-31T12:00:00Z"
        warn(text)


def item(line: int, key: bytes, value: bytes, expiry: str = "") -> Row:
    if not 0 < len(key) <= limits.KEY_BYTES or len(value) > limits.VALUE_BYTES:
        try:
            validation.check_key(key)
            validation.check_value(value)
        except Refused as refusal:
            raise ValueError(f"line {line}: {refusal}") from None
    return Row(USER + key, value, _parse_expiry(line, expiry) if expiry else 0)


def format_expiry(expires_at: int) -> str:
    seconds, nanoseconds = divmod(expires_at, SECOND)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{nanoseconds:09}Z"


def _parse_expiry(line: int, text: str) -> int:
    try:
        if (time := datetime.fromisoformat(text)).utcoffset() is not None:
            beyond_microseconds = re.search(r"\.[0-9]{6}([0-9]{3})", text)
            extra = int(beyond_microseconds[1]) if beyond_microseconds else 0
            return min(arguments.moment(time) + extra, END_OF_TIME - 1)
    except ValueError:
        pass
    raise ValueError(
        f"line {line}: {EXPIRY} is {text[:40]!r}, not a time like 2030-01-31T12:00:00Z"
    )
