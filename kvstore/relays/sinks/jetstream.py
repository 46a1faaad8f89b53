"""A subject of a NATS JetStream stream, which drops repeats by their `Nats-Msg-Id`."""

import re
from collections.abc import Sequence
from urllib.parse import SplitResult, quote

from nats.aio.client import Client
from nats.js.errors import NoStreamResponseError

from kvstore.relays.sinks.sink import Event

_TIMEOUT_SECONDS = 5
_PRINTABLE = "".join(map(chr, range(0x21, 0x7F))).replace("%", "")


class JetStream:
    def __init__(self, url: SplitResult) -> None:
        self._subject = url.path.removeprefix("/")
        if not url.hostname or not re.fullmatch(r"[^.*>]+(\.[^.*>]+)*", self._subject):
            raise ValueError("it needs a subject without wildcards, as in nats://HOST:PORT/SUBJECT")
        self._server = f"nats://{url.netloc}" + ("" if url.port else ":4222")
        self.name = f"NATS subject {self._subject} at {url.netloc.rpartition('@')[2]}"
        self._client: Client | None = None
        self._last_error: Exception | None = None

    async def send(self, events: Sequence[Event]) -> int:
        event, client = events[0], self._client or await self._connect()
        # Users' text must not be able to end a header, or to steer the server.
        headers = {
            quote(name, safe=""): quote(text, safe=_PRINTABLE)
            for name, text in event.headers.items()
            if name and not name.lower().startswith("nats-")
        }
        headers["Nats-Msg-Id"] = event.id
        if event.key is not None:
            headers["Kvstore-Key"] = quote(event.key, safe=_PRINTABLE)
        try:
            await client.jetstream().publish(
                self._subject, event.body(), _TIMEOUT_SECONDS, headers=headers
            )
        except NoStreamResponseError:
            raise OSError("no stream takes that subject; create one") from None
        return 1

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.close()

    async def _connect(self) -> Client:
        async def note(error: Exception) -> None:
            self._last_error = error

        client, self._last_error = Client(), None
        try:
            await client.connect(
                self._server,
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
            )
        except Exception as error:
            raise self._last_error or error from None
        self._client = client
        return client


from_url = JetStream
