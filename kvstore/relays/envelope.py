"""A change as an event in Debezium's envelope: bare, or with the schemas that Kafka Connect wants.

A field of a schema has one type, so with schemas the bytes that are not UTF-8 need another form
than the bare envelope's {"base64": ...}.
"""

import base64
import hashlib
from collections.abc import Mapping
from contextlib import suppress

from kvstore.client.values import Change
from kvstore.relays.sinks import Event
from kvstore.text import to_utf8_json

_BASE64 = "base64:"


def _field(name: str, type: str, optional: bool = False) -> dict[str, object]:
    return {"type": type, "optional": optional, "field": name}


def _struct(name: str, *fields: Mapping[str, object]) -> dict[str, object]:
    return {"type": "struct", "fields": fields, "optional": False, "name": f"kvstore.cdc.{name}"}


_KEY = _struct("Key", _field("key", "string"))
_VALUE = _struct(
    "Value",
    _field("key", "string"),
    _field("value", "string", optional=True),
    _field("value_bytes", "bytes", optional=True),
)
_SOURCE = _struct(
    "Source",
    _field("connector", "string"),
    _field("name", "string"),
    _field("ts_ms", "int64"),
    _field("snapshot", "string"),
    _field("sequence", "string"),
)
_ENVELOPE = _struct(
    "Envelope",  # Debezium's transformations pass over a record whose schema's name ends otherwise
    _field("id", "string"),
    {**_VALUE, "optional": True, "field": "before"},
    {**_VALUE, "optional": True, "field": "after"},
    {**_SOURCE, "field": "source"},
    _field("op", "string"),
    _field("ts_ms", "int64"),
)


class Envelope:
    def __init__(self, feed: bytes, has_schemas: bool) -> None:
        self._feed = _text_of(feed) if has_schemas else feed
        self._has_schemas = has_schemas

    def event(self, version: int, change: Change, now: int, *, is_snapshot: bool = False) -> Event:
        key, old, new = change
        id = f"{version}-{hashlib.sha256(key).hexdigest()[:24]}"
        source = {
            "connector": "kvstore",
            "name": self._feed,
            "ts_ms": version // 10**6,
            "snapshot": "true" if is_snapshot else "false",
            "sequence": str(version),
        }
        document = {
            "id": id,
            "before": None if old is None else self._row(key, old),
            "after": None if new is None else self._row(key, new),
            "source": source,
            "op": "r" if is_snapshot else "c" if old is None else "d" if new is None else "u",
            "ts_ms": now // 10**6,
        }
        if not self._has_schemas:
            return Event(id, key, document)
        return Event(
            id,
            key,
            {"schema": _ENVELOPE, "payload": document},
            record_key=to_utf8_json({"schema": _KEY, "payload": {"key": _text_of(key)}}),
            has_tombstone=new is None,
        )

    def _row(self, key: bytes, value: bytes) -> dict[str, object]:
        if not self._has_schemas:
            return {"key": key, "value": value}
        with suppress(UnicodeDecodeError):
            return {"key": _text_of(key), "value": value.decode(), "value_bytes": None}
        return {"key": _text_of(key), "value": None, "value_bytes": _base64_of(value)}


def _text_of(key: bytes) -> str:
    """No two keys have the same text, or compaction and upserts would take one for the other."""
    with suppress(UnicodeDecodeError):
        if not (text := key.decode()).startswith(_BASE64):
            return text
    return _BASE64 + _base64_of(key)


def _base64_of(data: bytes) -> str:
    return base64.b64encode(data).decode()
