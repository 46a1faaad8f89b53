"""One POST for each event. Only a 2xx answer counts, so a redirect is not followed."""

import asyncio
import base64
import http.client
from collections.abc import Sequence
from urllib.parse import SplitResult, quote, unquote

from kvstore.relays.sinks.sink import Event

_TIMEOUT_SECONDS = 10
_ANSWER_BYTES = 1 << 16


class Webhook:
    def __init__(self, url: SplitResult) -> None:
        if not url.hostname:
            raise ValueError("it needs a host")
        self.name = f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        self._target = quote(target, safe="%/?=&:;@+,$!*'()[]~")
        self._headers = {"Content-Type": "application/json"}
        if url.username is not None:
            secret = f"{unquote(url.username)}:{unquote(url.password or '')}".encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        self._connection = kind(
            url.hostname, url.port or kind.default_port, timeout=_TIMEOUT_SECONDS
        )

    async def send(self, events: Sequence[Event]) -> int:
        was_idle = self._connection.sock is not None
        try:
            await asyncio.to_thread(self._post, events[0])
        except ConnectionError:
            if not was_idle:
                raise
            self._connection.close()  # the server has hung up on it, which is no news
            await asyncio.to_thread(self._post, events[0])
        return 1

    async def close(self) -> None:
        self._connection.close()

    def _post(self, event: Event) -> None:
        headers = {**self._headers, "Idempotency-Key": event.id}
        self._connection.request("POST", self._target, event.json(), headers)
        answer = self._connection.getresponse()
        answer.read(_ANSWER_BYTES)
        if not answer.isclosed():
            self._connection.close()
        if not 200 <= answer.status < 300:
            raise OSError(f"it answered with status {answer.status}")


from_url = Webhook
