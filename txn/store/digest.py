"""A hash of a range as it stood at one point in its log, worked out later and in pages.

Old versions make that possible. Only a key that was locked at that point can still gain a version
below it, so those keys are hashed at once.
"""

import hashlib
from collections.abc import Iterable

from txn import queues
from txn.spans import Span, after
from txn.store.mvcc import Version, Versions

_PAGE_ROWS = 1000
_PAGE_BYTES = 4 << 20


class Digest:
    def __init__(
        self, versions: Versions, span: Span, at: int, state: bytes, locked: Iterable[bytes]
    ) -> None:
        self._versions = versions
        self._remaining = span
        self.at = at
        self._hash = hashlib.sha256(state)
        self._locked = frozenset(locked)
        self.keys = 0
        for key in sorted(self._locked):
            self._add(key, versions.newest(key))

    def advance(self) -> bytes | None:
        """Hash one more page. Returns the digest once there is none left."""
        size = 0
        span, self._remaining = self._remaining, Span(self._remaining.end, self._remaining.end)
        for rows, (key, newest) in enumerate(self._versions.scan(span), 1):
            if key not in self._locked and queues.pending_form(key) not in self._locked:
                size += self._add(key, self._versions.rewind(key, newest, self.at)[0])
            if rows >= _PAGE_ROWS or size >= _PAGE_BYTES:
                self._remaining = Span(after(key), span.end)
                return None
        return self._hash.digest()

    def _add(self, key: bytes, version: Version | None) -> int:
        value = self._versions.value(key, version)
        if version is None or value is None:
            return 0
        self.keys += 1
        self._hash.update(
            b"%d %d %d %d %b" % (version.timestamp, version.expires_at, len(key), len(value), key)
        )
        self._hash.update(value)
        return len(value)
