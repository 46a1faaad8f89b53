"""What a user may do. `server/requests/permissions.py` says what each request needs."""

import hashlib
import re
import secrets
from collections.abc import Iterable

from kvstore.protocol.keyspace import end_of, receipts_of
from kvstore.text import quote
from kvstore.v1.admin_pb2 import Right, User
from txn.errors import Refused
from txn.spans import Span
from txn.v1.data_pb2 import Failure

USER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}")
TOKEN = re.compile(rf"({USER_NAME.pattern}):[!-~]{{1,200}}")


def new_token(user: str) -> str:
    return f"{user}:{secrets.token_urlsafe(32)}"


def hash_of(token: str) -> bytes:
    """A token is 256 random bits, so no salt or stretching would make it harder to guess."""
    return hashlib.sha256(token.encode()).digest()


def describe(right: Right) -> str:
    """As `kvctl user grant` takes it."""
    words = f"{Right.Level.Name(right.level)} --{Right.Kind.Name(right.kind)}".lower()
    return words if right.kind == Right.CLUSTER else f"{words} {quote(right.name)}"


def denied(message: str) -> Refused:
    return Refused(Failure.PERMISSION_DENIED, message)


class Rights:
    def __init__(self, user: User) -> None:
        self.user = user
        self.receipts = receipts_of(user.name)
        self._rights = [(right.kind, right.level, right.name) for right in user.rights]
        self.is_unlimited = (Right.CLUSTER, Right.ADMIN, b"") in self._rights
        self._prefixes = {
            level: tuple(self._names(Right.PREFIX, level))
            for level in (Right.READ, Right.WRITE, Right.ADMIN)
        }

    def has(
        self, level: Right.Level, kind: Right.Kind, name: bytes = b"", *, or_longer: bool = False
    ) -> bool:
        """With `or_longer`, on every name that begins with `name`."""
        return self.is_unlimited or any(
            name.startswith(own[:-1]) if own.endswith(b"*") else own == name and not or_longer
            for own in self._names(kind, level)
        )

    def has_any(self, level: Right.Level, kind: Right.Kind) -> bool:
        return self.is_unlimited or bool(self._names(kind, level))

    def require(
        self, level: Right.Level, kind: Right.Kind, name: bytes = b"", *, or_longer: bool = False
    ) -> None:
        if not self.has(level, kind, name, or_longer=or_longer):
            raise self._lacking(level, kind, name + b"*" * or_longer)

    def require_any(self, level: Right.Level, kind: Right.Kind) -> None:
        if not self.has_any(level, kind):
            raise self._lacking(level, kind, b"...")

    def require_keys(self, level: Right.Level, keys: Iterable[bytes]) -> None:
        prefixes = self._prefixes[level]
        for key in keys:
            if not (key.startswith(prefixes) or self.is_unlimited):
                raise self._lacking(level, Right.PREFIX, key)

    def require_span(self, level: Right.Level, span: Span) -> None:
        """For a span of users' keys, where an empty end is unbounded. One prefix must cover it."""
        for prefix in self._prefixes[level]:
            end = end_of(prefix)
            if span.start.startswith(prefix) and (not end or b"" < span.end <= end):
                return
        raise self._lacking(level, Right.PREFIX, shared_prefix(span))

    def _lacking(self, level: Right.Level, kind: Right.Kind, name: bytes) -> Refused:
        right = Right(level=level, kind=kind, name=name)
        return denied(f"user {self.user.name} lacks the right {describe(right)}")

    def _names(self, kind: Right.Kind, level: Right.Level) -> list[bytes]:
        return [name for k, own_level, name in self._rights if k == kind and own_level >= level]


UNLIMITED = Rights(User(rights=[Right(level=Right.ADMIN, kind=Right.CLUSTER)]))


def shared_prefix(span: Span) -> bytes:
    """The longest prefix that all keys in the span have."""
    prefixes = (span.start[:length] for length in range(len(span.start), 0, -1))
    return next((p for p in prefixes if b"" < span.end <= end_of(p)), b"")
