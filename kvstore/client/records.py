"""Plain calls on the store's own keys, for the parts of the library that are built on the store.

Keys here begin with the byte of their key space.
"""

from collections.abc import AsyncIterator

from kvstore.client import reads
from kvstore.client.reads import ScanCursor
from kvstore.client.transport.session import Session
from kvstore.client.values import Entry
from kvstore.client.watches import Watch
from kvstore.protocol.keyspace import outer_span
from kvstore.v1.kv_pb2 import GetRequest, Request
from txn.spans import Span
from txn.v1.data_pb2 import Op, Outcome, Write


def put(key: bytes, value: bytes, ttl_ns: int = 0) -> Op:
    return Op(key=key, put=value, ttl_ns=ttl_ns)


def delete(key: bytes) -> Op:
    return Op(key=key, delete=Op.Delete())


def alive(key: bytes) -> Op:
    return Op(key=key, check=Op.Check(alive=True))


def holds(key: bytes, value: bytes) -> Op:
    return Op(key=key, check=Op.Check(value=value))


def at_version(key: bytes, version: int) -> Op:
    """Zero means absent."""
    return Op(key=key, check=Op.Check(version=version))


def under(prefix: bytes, start: bytes = b"") -> Span:
    """The keys with a prefix that ends in a zero byte, from `prefix + start` on."""
    return Span(prefix + start, prefix[:-1] + b"\1")


class Records:
    def __init__(self, session: Session, timeout: float | None = None) -> None:
        self.session = session
        self._timeout = timeout

    async def entry(self, key: bytes, at: int = 0) -> Entry | None:
        request = Request(space=key[:1], get=GetRequest(keys=[key[1:]], at=at))
        entries = (await self.session.read(key[1:], request, self._timeout)).get.entries
        return Entry.of(entries[0])._replace(key=key) if entries else None

    async def value(self, key: bytes) -> bytes | None:
        return entry.value if (entry := await self.entry(key)) else None

    async def page(
        self, span: Span, limit: int, *, reverse: bool = False, least: int = 1
    ) -> tuple[list[Entry], int]:
        """The first entries, and the version that they were read at.

        There are fewer than `least` only if the span holds no more.
        """
        space = span.start[:1]
        cursor = ScanCursor(outer_span(span), limit, reverse, space=space)
        found: list[Entry] = []
        while len(found) < least and not cursor.is_done:
            page = await cursor.fetch(self.session, self._timeout)
            found += cursor.advance(page, reads.entries_of(page))
        return [entry._replace(key=space + entry.key) for entry in found], cursor.at

    async def scan(self, span: Span) -> AsyncIterator[Entry]:
        """From one snapshot."""
        space = span.start[:1]
        cursor = ScanCursor(outer_span(span), None, False, space=space)
        async for entry in reads.scan(self.session, cursor, self._timeout):
            yield entry._replace(key=space + entry.key)

    async def write(self, *ops: Op, timeout: float | None = None) -> Outcome:
        request = Request(commit=Write(ops=ops, prefixed=True))
        return await self.session.commit(request, timeout or self._timeout)

    def watch(self, span: Span, after: int) -> Watch:
        """A watch that starts from now must be awaited before anything relies on it."""
        space = span.start[:1]
        return Watch(self.session, outer_span(span), after, self._timeout, space, is_awaited=True)
