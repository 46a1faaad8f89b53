"""The versions of keys.

    latest     key             ->  the newest version
    history    timestamp, key  ->  the version that the write at `timestamp` replaced
    blobs      timestamp, key  ->  the value written at `timestamp`, if it is big
    expiries   timestamp, key  ->  nothing; the newest version expires then

A current read is one look-up, and a scan skips no old versions. A version's own timestamp leads to
the one before it. History is in time order, so writing it appends, and what no reader needs any
more is a prefix of it.

To get far back quickly, versions are numbered, and each carries the timestamps of the last earlier
versions numbered a multiple of 16, of 256, and so on. A read takes at most 16 steps per level.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from txn.spans import Span
from txn.store.tables import Tables

INLINE_BYTES = 1024
"""Bigger values are stored apart, so that replacing or skipping one never means copying it."""

_HEADER = struct.Struct(">QQQQBB")  # the fields of Version
_KIND_OFFSET = 32
_INLINE, _BLOB, _DELETED = range(3)
_FANOUT = 16
_LENGTH_BYTES = 4
"""A big value leaves its length in its place."""

Values = dict[bytes, bytes | None]
"""What to write to each key. None deletes it."""
Found = tuple[bytes, bytes | None, int, int]
"""A key, its value, its timestamp, and its expiry or zero."""


class Version(NamedTuple):
    timestamp: int
    prepared_at: int
    """By the clock of this range's leader. `timestamp` may come from another, faster one."""
    expires_at: int
    number: int
    kind: int
    shortcuts_size: int
    record: bytes

    @staticmethod
    def decode(record: bytes) -> "Version":
        return tuple.__new__(Version, (*_HEADER.unpack_from(record), record))

    @property
    def is_deletion(self) -> bool:
        return self.kind == _DELETED

    @property
    def shortcuts(self) -> tuple[int, ...]:
        """Timestamps of earlier versions, nearest first."""
        return struct.unpack_from(f">{self.shortcuts_size // 8}Q", self.record, _HEADER.size)

    def weight(self, key: bytes) -> int:
        """The bytes of the key and the value."""
        if self.kind == _BLOB:
            return len(key) + int.from_bytes(self.record[-_LENGTH_BYTES:])
        inline = len(self.record) - _HEADER.size - self.shortcuts_size
        return 0 if self.kind == _DELETED else len(key) + inline


class Versions:
    def __init__(self, tables: Tables) -> None:
        self.size = 0
        """What the writes made here have added to the current keys and values, in bytes."""
        self._latest = tables.latest
        self._history = tables.history
        self._blobs = tables.blobs
        self._expiries = tables.expiries

    def newest(self, key: bytes) -> Version | None:
        record = self._latest.get(key)
        return Version.decode(record) if record else None

    def changed_at(self, key: bytes) -> int:
        record = self._latest.get(key)
        return int.from_bytes(record[:8]) if record else 0

    def current(self, key: bytes) -> tuple[bytes, int, int] | None:
        """The value, timestamp and expiry of `newest`, inlined for the hottest path."""
        record = self._latest.get(key)
        if record is None:
            return None
        timestamp, _, expires_at, _, kind, size = _HEADER.unpack_from(record)
        if kind == _INLINE:
            return record[_HEADER.size + size :], timestamp, expires_at
        value = self.value(key, Version.decode(record))
        return None if value is None else (value, timestamp, expires_at)

    def scan(self, span: Span, reverse: bool = False) -> Iterator[tuple[bytes, Version]]:
        """The newest version of each key, deletions included."""
        for key, record in self._latest.scan(span.start, span.end, reverse):
            yield key, Version.decode(record)

    def scan_at(self, span: Span, at: int, reverse: bool) -> Iterator[Found]:
        """Each key as it was `at`, with no value if it was absent. Inlined, like `current`."""
        unpack, header_size = _HEADER.unpack_from, _HEADER.size
        for key, record in self._latest.scan(span.start, span.end, reverse):
            timestamp, _, expires_at, _, kind, size = unpack(record)
            if timestamp <= at and kind == _INLINE:
                yield key, record[header_size + size :], timestamp, expires_at
            else:
                yield self.found(key, self.rewind(key, Version.decode(record), at)[0])

    def found(self, key: bytes, version: Version | None) -> Found:
        if version is None:
            return key, None, 0, 0
        return key, self.value(key, version), version.timestamp, version.expires_at

    def rewind(self, key: bytes, version: Version | None, at: int) -> tuple[Version | None, int]:
        """Go back from `version` to the one current `at`. Also gives when that one was replaced."""
        replaced_at = 0
        while version is not None and version.timestamp > at:
            replaced_at = min(t for t in (version.timestamp, *version.shortcuts) if t > at)
            record = self._history.get(in_time_order(replaced_at, key))
            assert record is not None, "a read went below the history horizon"
            version = Version.decode(record) if record else None
        return version, replaced_at

    def changed_between(self, key: bytes, newest: Version | None, since: int, until: int) -> bool:
        version, _ = self.rewind(key, newest, until)
        return version is not None and version.timestamp > since

    def written(self, since: int, until: int) -> Iterator[bytes]:
        """The key of each write after `since` and up to `until`, in any range of this node."""
        for moment, _ in self.replacements((since + 1).to_bytes(8), until):
            yield moment[8:]

    def replacements(self, start: bytes, until: int) -> Iterator[tuple[bytes, bytes]]:
        """The rows of `history` from a moment on and up to a timestamp, in any range."""
        return self._history.scan(start, (until + 1).to_bytes(8))

    def value(self, key: bytes, version: Version | None) -> bytes | None:
        if version is None or version.kind == _DELETED:
            return None
        if version.kind == _INLINE:
            return version.record[_HEADER.size + version.shortcuts_size :]
        blob = self._blobs.get(in_time_order(version.timestamp, key))
        assert blob is not None
        return blob

    def write(
        self, key: bytes, value: bytes | None, timestamp: int, prepared_at: int, expires_at: int = 0
    ) -> None:
        """Add a version. Deleting a key that is absent adds none."""
        old = self._latest.get(key) or b""
        old_kind, number, shortcuts = _DELETED, 0, b""
        if old:
            old_timestamp, _, old_expiry, number, old_kind, size = _HEADER.unpack_from(old)
            assert old_timestamp < timestamp, "versions must be written in order"
            shortcuts = old[_HEADER.size : _HEADER.size + size]
            if number % _FANOUT == 0:
                shortcuts = _with_shortcut(shortcuts, number, old_timestamp)
            if old_expiry:
                self._expiries.delete(in_time_order(old_expiry, key))
            if old_kind == _INLINE:
                self.size -= len(key) + len(old) - _HEADER.size - size
            else:
                self.size -= Version.decode(old).weight(key)
        moment = in_time_order(timestamp, key)
        if value is None:
            if old_kind == _DELETED:
                return
            kind, value = _DELETED, b""
        elif len(value) > INLINE_BYTES:
            self._blobs.put(moment, value)
            self.size += len(key) + len(value)
            kind, value = _BLOB, len(value).to_bytes(_LENGTH_BYTES)
        else:
            self.size += len(key) + len(value)
            kind = _INLINE
        if expires_at:
            self._expiries.put(in_time_order(expires_at, key), b"")
        header = _HEADER.pack(timestamp, prepared_at, expires_at, number + 1, kind, len(shortcuts))
        self._history.put(moment, old)
        self._latest.put(key, header + shortcuts + value)

    def rows(self, span: Span) -> Iterator[tuple[str, bytes, bytes]]:
        """Every row about the keys in `span`, with the name of its table."""
        for key, newest in self.scan(span):
            yield "latest", key, newest.record
            if newest.expires_at:
                yield "expiries", in_time_order(newest.expires_at, key), b""
            version: Version | None = newest
            while version is not None:
                moment = in_time_order(version.timestamp, key)
                if version.kind == _BLOB:
                    yield "blobs", moment, self.value(key, version) or b""
                record = self._history.get(moment)
                if record is not None:
                    yield "history", moment, record
                version = Version.decode(record) if record else None

    def erase(self, key: bytes, newest: Version) -> None:
        """Forget a key without a trace in `latest`. Its history becomes unreachable."""
        if newest.kind == _BLOB:
            self._blobs.delete(in_time_order(newest.timestamp, key))
        if newest.expires_at:
            self._expiries.delete(in_time_order(newest.expires_at, key))
        self._latest.delete(key)

    def discard(self, moment: bytes, replaced: bytes) -> None:
        """Drop a row of `history`, once no read can be below it, and all that only it leads to."""
        key = moment[8:]
        self._history.delete(moment)
        if replaced and replaced[_KIND_OFFSET] == _BLOB:
            self._blobs.delete(replaced[:8] + key)
        newest = self._latest.get(key)
        if newest and newest[_KIND_OFFSET] == _DELETED and newest[:8] == moment[:8]:
            self._latest.delete(key)


def in_time_order(timestamp: int, key: bytes) -> bytes:
    return timestamp.to_bytes(8) + key


def _with_shortcut(shortcuts: bytes, number: int, timestamp: int) -> bytes:
    levels = 0
    while number % _FANOUT == 0:
        number //= _FANOUT
        levels += 1
    return timestamp.to_bytes(8) * levels + shortcuts[8 * levels :]
