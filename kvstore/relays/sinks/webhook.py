"""One POST for each event. Only a 2xx answer counts, so a redirect is not followed."""

import asyncio
import base64
import http.client
import re
import ssl
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from urllib.parse import SplitResult, quote

from kvstore.relays.sinks.login import Login, address_of
from kvstore.relays.sinks.proxy import proxy_for
from kvstore.relays.sinks.sink import Event, RetryAfter, TooLarge

_TIMEOUT_SECONDS = 10
_ANSWER_BYTES = 1 << 16
_HUNG_UP = ConnectionError, ssl.SSLEOFError


class Webhook:
    def __init__(self, url: SplitResult, login: Login) -> None:
        if not url.hostname:
            raise ValueError("it needs a host")
        self.name = f"{url.scheme}://{address_of(url)}"
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        self._target = quote(target, safe="%/?=&:;@+,$!*'()[]~")
        self._headers = {"Content-Type": "application/json"}
        self._headers |= _authorization("Authorization", login)
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        host, port = url.hostname.encode("idna").decode(), url.port or kind.default_port
        if (proxy := proxy_for(url)) is None:
            self._connection = kind(host, port, timeout=_TIMEOUT_SECONDS)
            return
        self.name += f" through the proxy {address_of(proxy)}"
        self._connection = kind(proxy.hostname or "", proxy.port or 80, timeout=_TIMEOUT_SECONDS)
        for_proxy = _authorization("Proxy-Authorization", Login.of(proxy))
        if url.scheme == "https":
            self._connection.set_tunnel(host, port, for_proxy)
        else:
            origin = (f"[{host}]" if ":" in host else host) + (f":{port}" if url.port else "")
            self._target = f"http://{origin}{self._target}"
            self._headers |= for_proxy

    async def send(self, events: Sequence[Event]) -> int:
        was_idle = self._connection.sock is not None
        try:
            await asyncio.to_thread(self._post, events[0])
        except _HUNG_UP:
            if not was_idle:
                raise
            self._connection.close()  # servers close idle connections, so try a new one
            await asyncio.to_thread(self._post, events[0])
        return 1

    async def close(self) -> None:
        self._connection.close()

    def _post(self, event: Event) -> None:
        body = event.json()
        answer = self._request(body, {**self._headers, "Idempotency-Key": event.id})
        if 200 <= answer.status < 300:
            return
        self._connection.close()  # the server may not have read the body
        reason = f"it answered with status {answer.status}"
        # With this header even "too large" is only for the time being (RFC 9110, 15.5.14).
        if (seconds := _retry_after(answer)) is not None:
            raise RetryAfter(f"{reason} and Retry-After", seconds)
        if answer.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
            raise TooLarge(len(body), f"{reason}, which does not tell the limit")
        raise OSError(reason)

    def _request(self, body: bytes, headers: dict[str, str]) -> http.client.HTTPResponse:
        if self._connection.sock is None:
            self._connection.connect()
        try:
            self._connection.request("POST", self._target, body, headers)
        except (*_HUNG_UP, TimeoutError):
            # A server may refuse a body by its length, and hang up or stop reading in the middle.
            if (answer := self._connection.getresponse()).status < 300:
                raise
            return answer
        answer = self._connection.getresponse()
        if answer.status < 300:
            answer.read(_ANSWER_BYTES)
        if not answer.isclosed():
            answer.close()
            self._connection.close()
        return answer


def _authorization(header: str, login: Login) -> dict[str, str]:
    if login.user is not None:
        secret = f"{login.user}:{login.password or ''}".encode()
        return {header: f"Basic {base64.b64encode(secret).decode()}"}
    if login.password is None:
        return {}
    if not re.fullmatch(r"[!-~]+", login.password):
        raise ValueError("it names no user, so the password must be a token: ASCII, with no space")
    return {header: f"Bearer {login.password}"}


def _retry_after(answer: http.client.HTTPResponse) -> float | None:
    """Seconds. A date is taken by the server's own clock, if the answer shows it."""
    text = answer.getheader("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    if (then := _date(text)) is None:
        return None
    return (then - (_date(answer.getheader("Date", "")) or datetime.now(UTC))).total_seconds()


def _date(text: str) -> datetime | None:
    with suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(text)
        return date if date.tzinfo else date.replace(tzinfo=UTC)
    return None


from_url = Webhook
