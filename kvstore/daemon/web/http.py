"""As much HTTP as read-only pages need: one GET on each connection."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from kvstore.net.credentials import CERTIFICATE, KEY
from kvstore.net.ports import listen

_MAX_CONNECTIONS = 256
_MAX_HEAD_BYTES = 16 << 10
_SECONDS = 10
_HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Response(NamedTuple):
    body: bytes
    type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Answer = Callable[[str, Mapping[str, str]], Awaitable[Response]]
"""Takes a path, and headers with names in lower case."""


def problem(status: HTTPStatus, message: str) -> Response:
    return Response(f"{message}\n".encode(), status=status)


async def serve(address: str, certs: Path | None, answer: Answer) -> asyncio.Server:
    tls = None
    if certs is not None:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certs / CERTIFICATE, certs / KEY)
    room = asyncio.Semaphore(_MAX_CONNECTIONS)

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            if not room.locked():
                async with room, asyncio.timeout(_SECONDS):
                    writer.write(await _reply_to(await reader.readuntil(b"\r\n\r\n"), answer))
                    writer.close()
                    await writer.wait_closed()
        except (OSError, EOFError, RuntimeError, asyncio.LimitOverrunError, asyncio.CancelledError):
            pass  # the caller's trouble, or the node is stopping
        finally:
            with suppress(AttributeError):  # it has closed
                writer.transport.abort()

    return await asyncio.start_server(
        converse, sock=listen(address), limit=_MAX_HEAD_BYTES, ssl=tls
    )


async def _reply_to(head: bytes, answer: Answer) -> bytes:
    first, *lines = head.decode("latin-1").split("\r\n")
    method, target, *_ = *first.split(" "), ""
    headers = dict(_HEADERS)
    if method in ("GET", "HEAD"):
        fields = (line.partition(":") for line in lines)
        given = {name.lower(): value.strip() for name, _, value in fields}
        body, type, status = await answer(target.partition("?")[0], given)
    else:
        body, type, status = problem(HTTPStatus.METHOD_NOT_ALLOWED, "this address is read-only")
        headers["Allow"] = "GET, HEAD"
    if status is HTTPStatus.UNAUTHORIZED:
        headers["WWW-Authenticate"] = 'Basic realm="kvstore"'
    headers |= {"Content-Type": type, "Content-Length": str(len(body))}
    lines = [f"HTTP/1.1 {status.value} {status.phrase}", *map(": ".join, headers.items())]
    return "\r\n".join([*lines, "", ""]).encode() + (b"" if method == "HEAD" else body)
