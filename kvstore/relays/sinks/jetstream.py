"""A subject of a NATS JetStream stream.

A stream drops a message whose `Nats-Msg-Id` it has seen lately, on any of its subjects. So that
header holds the subject too, and the event's bare id travels in `Kvstore-Id`.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import SplitResult, quote

from nats.aio.client import Client
from nats.errors import Error as NatsError
from nats.js.errors import APIError, NoStreamResponseError

from kvstore.relays.sinks.login import Login, address_of
from kvstore.relays.sinks.sink import Event, TooLarge

_TIMEOUT_SECONDS = 5
_LOOKUP_SECONDS = 2
_PRINTABLE = "".join(map(chr, range(0x21, 0x7F))).replace("%", "")
_IN_NAMES = "!#$%&'*+^`|"
"""What a header's name may hold, besides the characters that `quote` always leaves."""
_UNSAFE_IN_VALUES = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]|\A\s|\s\Z")
"""Characters that would end the header, or be trimmed from it."""
_RESERVED = re.compile(r"nats-|kvstore-(id$|key$|user-)", re.IGNORECASE)

_MESSAGE_EXCEEDS_MAXIMUM = 10054
_HEADER_EXCEEDS_MAXIMUM = 10097
_MOST_HEADER_BYTES = 65535
_STORED_BYTES = 34
"""What a stream counts for a message, besides its subject, headers and body."""


class JetStream:
    def __init__(self, url: SplitResult, login: Login) -> None:
        self._subject = url.path.removeprefix("/")
        if not url.hostname or not re.fullmatch(r"[^.*>]+(\.[^.*>]+)*", self._subject):
            raise ValueError("it needs a subject without wildcards, as in nats://HOST:PORT/SUBJECT")
        self._server = f"nats://{address_of(url)}" + ("" if url.port else ":4222")
        self._login = login
        self.name = f"NATS subject {self._subject} at {address_of(url)}"
        self._client: Client | None = None
        self._last_error: Exception | None = None
        self._limit = 0, ""
        """The lowest size limit that was found on connecting, and its description."""

    async def send(self, events: Sequence[Event]) -> int:
        body, headers = events[0].body(), self._headers_of(events[0])
        size = _size_of(headers) + len(body)
        if size > self._limit[0]:
            await self.close()  # the limit may have been raised since
        client = self._client or await self._connect()
        if size > self._limit[0]:
            raise TooLarge(size, self._limit[1])
        try:
            await client.jetstream().publish(self._subject, body, _TIMEOUT_SECONDS, headers=headers)
        except NoStreamResponseError:
            raise OSError("no stream takes that subject; create one") from None
        except APIError as error:
            if error.err_code == _HEADER_EXCEEDS_MAXIMUM:
                limit = f"its headers take {_size_of(headers)} bytes, of at most "
                raise TooLarge(size, f"{limit}{_MOST_HEADER_BYTES}") from None
            if error.err_code == _MESSAGE_EXCEEDS_MAXIMUM:
                most, limit = await self._read_limit(client)
                unknown = "it exceeds the stream's max_msg_size, which could not be read"
                raise TooLarge(size, limit if size > most else unknown) from None
            raise
        return 1

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.close()

    def _headers_of(self, event: Event) -> dict[str, str]:
        headers = {"Nats-Msg-Id": f"{event.id}:{quote(self._subject)}", "Kvstore-Id": event.id}
        if event.key is not None:
            headers["Kvstore-Key"] = quote(event.key, safe=_PRINTABLE)
        # Users' text must not be able to end a header, to steer the server or to pass for ours.
        for name, text in event.headers.items():
            prefix = "Kvstore-User-" if not name or _RESERVED.match(name) else ""
            value = _UNSAFE_IN_VALUES.sub(lambda match: quote(match[0]), text)
            headers[prefix + quote(name, safe=_IN_NAMES)] = value
        return headers

    async def _read_limit(self, client: Client) -> tuple[int, str]:
        limits = [(client.max_payload, f"the server's max_payload is {client.max_payload} bytes")]
        jetstream = client.jetstream(timeout=_LOOKUP_SECONDS)
        with suppress(NatsError, TimeoutError):  # a user may be allowed only to publish
            stream = await jetstream.find_stream_name_by_subject(self._subject)
            config = (await jetstream.stream_info(stream)).config
            if (most := config.max_msg_size or 0) > 0:
                limits.append((most, f"the stream's max_msg_size is {most} bytes"))
            # A stream acknowledges a message that is larger than itself, and is then empty.
            if (total := config.max_bytes or 0) > 0:
                most = total - _STORED_BYTES - len(self._subject.encode())
                limits.append((most, f"the stream's max_bytes of {total} leaves room for {most}"))
        return min(limits)

    async def _connect(self) -> Client:
        async def note(error: Exception) -> None:
            self._last_error = error

        client, self._last_error = Client(), None
        user, password = self._login.user, self._login.password
        is_token = not user or password is None
        try:
            await client.connect(
                self._server,
                user=None if is_token else user,
                password=None if is_token else password,
                token=(user or password) if is_token else None,
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
            )
        except Exception as error:
            raise self._last_error or error from None
        self._client = client
        self._limit = await self._read_limit(client)
        return client


def _size_of(headers: dict[str, str]) -> int:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return len(f"NATS/1.0\r\n{lines}\r\n".encode())


from_url = JetStream
