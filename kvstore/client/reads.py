"""Reads outside a transaction: at one version, and in pages."""

from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from typing import Any, Self

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.transport.session import Session
from kvstore.client.values import Entry
from kvstore.errors import HistoryExpired, InvalidRequest
from kvstore.protocol import scan_pages
from kvstore.protocol.keyspace import USER
from kvstore.v1.kv_pb2 import BeginRequest, GetResponse, Request, ScanResponse
from txn.spans import Span

_KEYS_PER_REQUEST = 2000


class Entries:
    """An async iterator that fetches a page at a time."""

    def __init__(self, next_page: Callable[[], Coroutine[Any, Any, list[Entry] | None]]) -> None:
        self.next_page = next_page
        """None at the end. A page may be empty."""
        self._page: deque[Entry] = deque()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Entry:
        while not self._page:
            page = await self.next_page()
            if page is None:
                raise StopAsyncIteration
            self._page.extend(page)
        return self._page.popleft()


class ScanCursor:
    """How far a scan has come."""

    def __init__(
        self, span: Span | None, limit: int | None, reverse: bool, at: int = 0, space: bytes = USER
    ) -> None:
        self.space = space
        self.rest = span
        self.limit = arguments.limit(limit)
        self.reverse = bool(reverse)
        self.at = at

    @property
    def is_done(self) -> bool:
        return self.rest is None or self.limit == 0

    async def fetch(self, session: Session, timeout: float | None) -> ScanResponse:
        assert self.rest is not None
        request = Request(space=self.space)
        scan = request.scan
        scan.span.start, scan.span.end = self.rest
        scan.at, scan.limit, scan.reverse = self.at, self.limit or 0, self.reverse
        key = (self.rest.end or b"\xff") if self.reverse else self.rest.start
        return (await session.read(key, request, timeout)).scan

    def advance(self, page: ScanResponse, entries: list[Entry]) -> list[Entry]:
        self.at = page.version
        self.rest = Span.of(page.rest) if page.HasField("rest") else None
        if self.limit is not None:
            del entries[self.limit :]
            self.limit -= len(entries)
        return entries


def entries_of(page: ScanResponse) -> list[Entry]:
    time_of, make = arguments.time_of, tuple.__new__  # twice as fast as Entry()
    return [
        make(Entry, (key, value, version, time_of(expiry) if expiry else None))
        for key, value, version, expiry in scan_pages.rows_of(page)
    ]


async def begin(session: Session, timeout: float | None) -> int:
    return (await session.read(b"", Request(begin=BeginRequest()), timeout)).begin.version


async def get(
    session: Session, key: Data, at: int, timeout: float | None, staleness_ns: int = 0
) -> GetResponse:
    request, encoded = Request(), arguments.key(key)
    request.get.keys.append(encoded)
    request.get.at, request.get.max_staleness_ns = at, staleness_ns
    return (await session.read(encoded, request, timeout)).get


async def get_all(
    keys: Iterable[bytes], fetch: Callable[[list[bytes]], Awaitable[GetResponse]]
) -> dict[bytes, bytes]:
    """The values of those that exist, however many requests that takes."""
    wanted, found = list(dict.fromkeys(keys)), {}
    while wanted:
        response = await fetch(wanted[:_KEYS_PER_REQUEST])
        wanted[:_KEYS_PER_REQUEST] = response.unread
        for entry in response.entries:
            found[entry.key] = entry.value
    return found


async def get_many(
    session: Session, keys: Iterable[Data], at: int, timeout: float | None
) -> list[bytes | None]:
    async def fetch(some: list[bytes]) -> GetResponse:
        nonlocal at
        request = Request()
        request.get.keys.extend(some)
        request.get.at = at
        response = (await session.read(some[0], request, timeout)).get
        at = response.version
        return response

    encoded = arguments.keys(keys)
    found = await get_all(encoded, fetch)
    return [found.get(key) for key in encoded]


def scan(session: Session, cursor: ScanCursor, timeout: float | None) -> Entries:
    async def next_page() -> list[Entry] | None:
        if cursor.is_done:
            return None
        page = await cursor.fetch(session, timeout)
        return cursor.advance(page, entries_of(page))

    return Entries(next_page)


def history(session: Session, key: bytes, timeout: float | None) -> Entries:
    at: int | None = 0

    async def next_page() -> list[Entry] | None:
        nonlocal at
        if at is None:
            return None
        request = Request()
        request.history.key, request.history.at = key, at
        try:
            page = (await session.read(key, request, timeout)).history
        except HistoryExpired:
            return None  # the rest has stopped being kept since the page before
        at = page.next or None
        return [
            Entry.of(e) if e.HasField("value") else Entry(key, None, e.version)
            for e in page.entries
        ]

    return Entries(next_page)


class Snapshot:
    """The store at one version. Use it with `async with`, or await it. It holds nothing open."""

    def __init__(self, session: Session, at: int, timeout: float | None) -> None:
        self._session = session
        self._at = at
        self._timeout = timeout

    async def __aenter__(self) -> Self:
        self._at = self._at or await begin(self._session, self._timeout)
        return self

    async def __aexit__(self, *exception: object) -> None:
        pass

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    @property
    def version(self) -> int:
        if not self._at:
            raise InvalidRequest("enter the snapshot with `async with` before using it")
        return self._at

    async def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        entries = (await get(self._session, key, self.version, self._timeout_of(timeout))).entries
        return entries[0].value if entries else None

    async def get_many(
        self, keys: Iterable[Data], *, timeout: float | None = None
    ) -> list[bytes | None]:
        return await get_many(self._session, keys, self.version, self._timeout_of(timeout))

    def scan(
        self,
        prefix: Data = "",
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        timeout: float | None = None,
    ) -> Entries:
        cursor = ScanCursor(arguments.span(prefix, start, end), limit, reverse, self.version)
        return scan(self._session, cursor, self._timeout_of(timeout))

    def _timeout_of(self, timeout: float | None) -> float | None:
        return self._timeout if timeout is None else timeout
