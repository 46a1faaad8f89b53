"""Turns what callers pass into what the API carries, or says what is wrong with it."""

import math
import os
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from kvstore.client.cluster_pin import DEFAULT_ENDPOINTS, Pin
from kvstore.errors import InvalidRequest
from kvstore.net.credentials import Certificates, Credentials
from kvstore.protocol import keyspace, validation
from kvstore.protocol.rights import TOKEN
from kvstore.text import parse_address
from txn import limits
from txn.clock import END_OF_TIME, SECOND
from txn.errors import Refused
from txn.evaluate import TOO_BIG
from txn.spans import Span

Data = bytes | str
Moment = int | datetime
Folder = str | os.PathLike[str]

_NAME_BYTES = 400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def endpoints(given: str | Iterable[str] | None) -> list[str]:
    if given is None:
        given = os.environ.get("KVSTORE_ENDPOINTS") or DEFAULT_ENDPOINTS
    names = given.split(",") if isinstance(given, str) else map(str, given)
    try:
        addresses = [parse_address(name) for name in names if name.strip()]
    except ValueError as error:
        raise InvalidRequest(f"bad endpoint: {error}") from None
    if not addresses:
        raise InvalidRequest("the list of endpoints is empty")
    return addresses


def pin(cluster: str | None) -> Pin:
    wanted = os.environ.get("KVSTORE_CLUSTER", "") if cluster is None else cluster
    if not isinstance(wanted, str) or not wanted.isprintable():
        raise InvalidRequest(f"`cluster` must be a cluster's name or id, as text: {wanted!r}")
    return Pin(wanted)


def credentials(certs: Folder | None, token: str | None) -> Credentials:
    certs = os.environ.get("KVSTORE_CERTS") if certs is None else certs
    token = os.environ.get("KVSTORE_TOKEN", "") if token is None else token
    if not isinstance(token, str) or not (token == "" or TOKEN.fullmatch(token := token.strip())):
        raise InvalidRequest("that is not a token, which looks like NAME:SECRET")
    if token and not certs:
        raise InvalidRequest("a token is only sent over TLS; give the folder of certificates too")
    try:
        return Credentials(Certificates.load(Path(certs).expanduser()) if certs else None, token)
    except (ValueError, TypeError) as error:
        raise InvalidRequest(str(error)) from None


def data(value: object, name: str) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, str):
        try:
            return value.encode()
        except UnicodeEncodeError:
            raise InvalidRequest(f"the {name} is not valid Unicode; pass bytes") from None
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    raise InvalidRequest(f"the {name} must be bytes or str, not {type(value).__name__}")


def checked(check: Callable[..., object], *subject: object) -> None:
    """Run one of the checks that a node would."""
    try:
        check(*subject)
    except Refused as refusal:
        raise InvalidRequest(str(refusal)) from None


def key(given: object) -> bytes:
    encoded = given if type(given) is bytes else data(given, "key")
    if not 0 < len(encoded) <= limits.KEY_BYTES:
        checked(validation.check_key, encoded)
    return encoded


def value(given: object) -> bytes:
    encoded = given if type(given) is bytes else data(given, "value")
    if len(encoded) > limits.VALUE_BYTES:
        checked(validation.check_value, encoded)
    return encoded


def keys(values: Iterable[Data]) -> list[bytes]:
    if isinstance(values, str | bytes):
        raise InvalidRequest("get_many takes a list of keys, not one key")
    return [key(value) for value in values]


def integer(value: object, name: str) -> str:
    if not isinstance(value, int) or isinstance(value, bool):
        raise InvalidRequest(f"the {name} must be an int, not {type(value).__name__}")
    if abs(value) >= TOO_BIG:
        raise InvalidRequest(f"the {name} can have {limits.INTEGER_DIGITS} digits at most")
    return str(int(value))


def version(value: object) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value <= END_OF_TIME:
        raise InvalidRequest(f"{value!r} is not a version, which is an int from 0 to 2**63 - 1")
    return value


def moment(at: Moment | None) -> int:
    """Zero stands for now, so anything earlier than 1 becomes 1."""
    if at is None:
        return 0
    if isinstance(at, datetime):
        if at.utcoffset() is None:
            raise InvalidRequest("`at` needs a time zone; try datetime.now(UTC)")
        at = min(max(0, (at - _EPOCH) // timedelta(microseconds=1) * 1000), END_OF_TIME)
    return max(1, version(at))


def limit(value: int | None) -> int | None:
    if value is not None and (not isinstance(value, int) or value < 0):
        raise InvalidRequest(f"the limit must be None or an int that is not negative: {value!r}")
    return value and min(value, END_OF_TIME)


def seconds(value: object) -> float:
    if not isinstance(value, int | float) or math.isnan(value) or value <= 0:
        raise InvalidRequest(f"a timeout must be a positive number of seconds, not {value!r}")
    return value


def duration_ns(value: object, name: str) -> int:
    """Zero for None."""
    if value is None:
        return 0
    if isinstance(value, bool) or not (
        isinstance(value, int | float) and 0 < value <= limits.TTL_SECONDS
    ):
        raise InvalidRequest(
            f"{name} must be a positive number of seconds, up to 100 years: {value!r}"
        )
    return math.ceil(value * SECOND)


def staleness_ns(value: object, at: Moment | None) -> int:
    if value is not None and at is not None:
        raise InvalidRequest("give either `at` or `max_staleness`")
    if value == math.inf:
        return END_OF_TIME
    return duration_ns(value or None, "max_staleness")


def name(given: object, what: str) -> bytes:
    """The name of a topic, a group, a lock or a feed."""
    encoded = data(given, what)
    if not 0 < len(encoded) <= _NAME_BYTES or 0 in encoded:
        raise InvalidRequest(f"a {what} must be 1 to {_NAME_BYTES} bytes long, with no zero byte")
    return encoded


def time_of(version: int) -> datetime | None:
    return _EPOCH + timedelta(microseconds=version // 1000) if version else None


def span(prefix: Data | None, start: Data | None, end: Data | None) -> Span | None:
    """The keys that satisfy all three, or None if none can. An empty end means no end."""
    low = data(b"" if prefix is None else prefix, "prefix")
    high = keyspace.end_of(low) or None
    if start is not None:
        low = max(low, data(start, "start"))
    if end is not None:
        high = data(end, "end") if high is None else min(high, data(end, "end"))
    checked(validation.check_bounds, low, high or b"")
    return None if high is not None and low >= high else Span(low, high or b"")
