"""JSON, read one value at a time, because etcdctl prints a whole database on one line."""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from kvstore.exchange.bulk_load import Row
from kvstore.exchange.items import EXPIRY, Ignored, Warn, format_expiry, item
from kvstore.protocol import scan_pages
from kvstore.text import to_json
from txn import limits

_LONGEST_VALUE = 7 * limits.VALUE_BYTES
"""In characters. A byte takes six at most."""
_LOOK_AHEAD = 100
_SPACES = " \t\r\n\ufeff\x1a"
_PLAIN_LINE = re.compile(r'\{"key": ?"([^"\\\0-\x1f]*)", ?"value": ?"([^"\\\0-\x1f]*)"\}\r?\n')
_ETCD = re.compile(r'\{\s*"(header"\s*:\s*\{|kvs"\s*:\s*\[|count"\s*:\s*\d+\s*,\s*"(header|kvs)")')
_OWN_FIELDS = {"key", "value", EXPIRY}
_CONSUL_FIELDS = {"key", "value", "flags", "namespace", "partition", "session"}
_CONSUL_INDEXES = {"createindex", "modifyindex", "lockindex"}
"""Consul's HTTP API adds these. Like etcd's revisions, they are not the user's data."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {name.strip().lower(): value for name, value in pairs}
    if len(fields) < len(pairs):
        raise ValueError("an object has two fields of one name")
    return fields


# A number stays as it was written.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, object_pairs_hook=_without_repeats)


class _Stream:
    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text, self._position = "", 0
        self.line = 1

    def peek(self) -> str:
        """The next character that is not a space. Empty at the end."""
        while (found := self._text[self._position : self._position + 1]) in _SPACES:
            if found:
                self._position += 1
                self.line += found == "\n"
            elif not self._read_more():
                break
        return found

    def looks_like(self, pattern: re.Pattern[str]) -> bool:
        while len(self._text) - self._position < _LOOK_AHEAD and self._read_more():
            pass
        return bool(pattern.match(self._text, self._position))

    def plain_lines(self) -> Iterator[Row]:
        """Reads on while lines hold just a key and a value, unescaped. These need no parser."""
        while match := _PLAIN_LINE.match(self._text, self._position):
            yield item(self.line, match[1].encode(), match[2].encode())
            self.line, self._position = self.line + 1, match.end()

    def skip(self, character: str) -> bool:
        if found := self.peek() == character:
            self._position += 1
        return found

    def expect(self, character: str) -> None:
        if not self.skip(character):
            found = repr(self.peek()) if self.peek() else "the end of the file"
            raise ValueError(
                f"line {self.line} is not valid JSON: {character!r} should be at {found}"
            )

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if len(self._text) - self._position < _LONGEST_VALUE and self._read_more():
                    continue
                raise ValueError(
                    f"line {self.line} is not valid JSON: {error.msg.removesuffix(' at').lower()}"
                ) from None
            except ValueError as error:
                raise ValueError(f"line {self.line}: {error}") from None
            if end < len(self._text) or not self._read_more():  # a number may go on
                self.line += self._text.count("\n", self._position, end)
                self._position = end
                return value

    def parts(self, opening: str, closing: str) -> Iterator[None]:
        """Yields before each element of a list, or each field of an object."""
        self.expect(opening)
        if not self.skip(closing):
            yield
            while self.skip(","):
                yield
            self.expect(closing)

    def _read_more(self) -> bool:
        if chunk := next(self._chunks, ""):
            self._text, self._position = self._text[self._position :] + chunk, 0
        return bool(chunk)


def read(chunks: Iterator[str], format: str | None, warn: Warn) -> Iterator[Row]:
    stream, ignored = _Stream(chunks), Ignored("field")
    try:
        while first := stream.peek():
            if stream.looks_like(_ETCD):
                yield from _read_etcd(stream, warn)
            elif first == "[":
                yield from _read_list(stream, format, ignored)
            else:
                yield from _read_lines(stream, format, ignored)
    except RecursionError:
        raise ValueError(f"line {stream.line} is nested too deeply") from None
    ignored.report(warn)


def _read_list(stream: _Stream, format: str | None, ignored: Ignored) -> Iterator[Row]:
    """The first element tells whether the list is Consul's or ours."""
    for _ in stream.parts("[", "]"):
        line, fields = _next_object(stream)
        if format is None:
            format = "consul" if _is_consuls(fields) else "jsonl"
        yield (_consul_item if format == "consul" else _own_item)(line, fields, ignored)


def _read_lines(stream: _Stream, format: str | None, ignored: Ignored) -> Iterator[Row]:
    line, fields = _next_object(stream)
    if format == "consul":
        yield _consul_item(line, fields, ignored)
        return
    if format is None and _is_consuls(fields):
        raise ValueError(
            f"line {line} has Consul's fields, but is not in a list; pass --format consul if its "
            "value is base64, and otherwise --format jsonl"
        )
    yield _own_item(line, fields, ignored)
    stream.peek()
    yield from stream.plain_lines()


def _next_object(stream: _Stream) -> tuple[int, dict[str, Any]]:
    stream.peek()
    line, fields = stream.line, stream.value()
    if not isinstance(fields, dict) or "key" not in fields or "value" not in fields:
        raise ValueError(f'line {line} is not like {{"key": "k", "value": "v"}}')
    return line, fields


def _own_item(line: int, fields: dict[str, Any], ignored: Ignored) -> Row:
    if "mod_revision" in fields:
        raise ValueError(f"line {line} is from etcd, in base64; import etcdctl's output whole")
    if not fields.keys() <= _OWN_FIELDS:
        ignored.note(n for n in fields if n not in _OWN_FIELDS and fields[n] not in (None, ""))
    key, value = _data(line, "key", fields["key"]), _data(line, "value", fields["value"])
    return item(line, key, value, str(fields.get(EXPIRY) or ""))


def _is_consuls(fields: dict[str, Any]) -> bool:
    has_flags = "flags" in fields and bool(re.fullmatch(r"[0-9.]+", str(fields["flags"] or 0)))
    return has_flags and fields.keys() <= _CONSUL_FIELDS | _CONSUL_INDEXES


def _consul_item(line: int, fields: dict[str, Any], ignored: Ignored) -> Row:
    others = (n for n in fields if n not in ("key", "value") and n not in _CONSUL_INDEXES)
    ignored.note(name for name in others if fields[name] not in (None, "", "0", "default"))
    try:
        value = _from_base64(line, "value", "" if fields["value"] is None else fields["value"])
    except ValueError as error:
        raise ValueError(f"{error}, as Consul's are; pass --format jsonl to keep it so") from None
    return item(line, _data(line, "key", fields["key"]), value)


def _data(line: int, name: str, given: Any) -> bytes:
    if isinstance(given, str):
        try:
            return given.encode()
        except UnicodeEncodeError:
            raise ValueError(f"line {line}: the {name} is not valid Unicode") from None
    if isinstance(given, dict) and list(given) == ["base64"]:
        return _from_base64(line, name, given["base64"])
    raise ValueError(
        f'line {line}: the {name} must be a string, a number or {{"base64": "..."}}; '
        "to store JSON, put its text in a string"
    )


def _from_base64(line: int, name: str, text: Any) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (ValueError, TypeError):
        raise ValueError(f"line {line}: the {name} is not valid base64") from None


def _read_etcd(stream: _Stream, warn: Warn) -> Iterator[Row]:
    rest: dict[str, Any] = {}
    count = leased = valued = 0
    for _ in stream.parts("{", "}"):
        name = str(stream.value())
        stream.expect(":")
        if name != "kvs":
            rest[name] = stream.value()
            continue
        for _ in stream.parts("[", "]"):
            if not isinstance(kv := stream.value(), dict):
                raise ValueError(f"line {stream.line}: etcd's `kvs` must hold objects")
            count, leased = count + 1, leased + (kv.get("lease", "0") != "0")
            key, value = (_from_base64(stream.line, n, kv.get(n, "")) for n in ("key", "value"))
            valued += bool(value)
            try:
                yield item(stream.line, key, value)
            except ValueError as error:
                raise ValueError(f"{error} (etcd's key number {count})") from None
    if rest.get("more") or rest.get("count", "0") != str(count):
        raise ValueError(
            f"line {stream.line}: it holds {count} of the {rest.get('count', 0)} keys that etcd "
            "has counted; run etcdctl without --limit"
        )
    if count and not valued:
        warn("no key has a value, as in etcdctl's output with --keys-only; all are imported empty")
    if leased:
        warn(f"{leased} of the keys had a lease in etcd; here they will not expire")


def write(entries: Iterable[scan_pages.Row], file: TextIO) -> None:
    for key, value, _, expires_at in entries:
        fields: dict[str, object] = {"key": key, "value": value}
        if expires_at:
            fields[EXPIRY] = format_expiry(expires_at)
        file.write(to_json(fields) + "\n")
