"""Where events go. `open_sink` picks the sink by its URL.

sink             what a sink is given, and what it must do
lines            JSON Lines, to a file or standard output
webhook          an HTTP POST for each event
proxy            which HTTP proxy the environment names
kafka            a Kafka topic
kafka_security   TLS and SASL for Kafka
jetstream        a subject of a NATS JetStream stream
login            the user and password for a sink
"""

import importlib
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from kvstore.errors import InvalidRequest
from kvstore.relays.sinks.lines import Lines
from kvstore.relays.sinks.login import Login
from kvstore.relays.sinks.sink import Event, Sink

__all__ = ["Event", "Sink", "open_sink"]

_USAGE = (
    "use -, file:PATH, http(s)://HOST/PATH, kafka://HOST:PORT/TOPIC or nats://HOST:PORT/SUBJECT"
)
_MODULES = {"http": "webhook", "https": "webhook", "kafka": "kafka", "nats": "jetstream"}


def open_sink(url: str, password: str | None = None) -> Sink:
    """It connects when it is first used."""
    scheme, colon, rest = url.partition(":")
    scheme = scheme.lower()
    if url in ("-", "stdout", "stdout:"):
        return Lines(None)
    if scheme == "file" and colon:
        return Lines(_path_of(rest))
    if not colon or scheme not in _MODULES:
        raise InvalidRequest(f"that is not a sink; {_USAGE}")
    try:
        parts = urlsplit(url)
        if not parts.netloc or not url.isprintable() or " " in url:
            raise ValueError("it needs a host, and no spaces")
        module = importlib.import_module(f"{__name__}.{_MODULES[scheme]}")
        sink: Sink = module.from_url(parts, Login.of(parts, password))
    except ValueError as error:
        # Such a character cuts a password in two, and the error might quote a half.
        is_cut = re.match(r"//[^/?#]*:.*[][/?#].*@|//[^/?#]*[][].*@", rest)
        reason = "percent-encode any of / ? # [ ] @ in a password or a path" if is_cut else error
        raise InvalidRequest(f"bad {scheme} URL: {reason}") from None
    except ModuleNotFoundError as error:
        message = f"a {scheme} sink needs {error.name}; install kvstore with its [{scheme}] extra"
        raise InvalidRequest(message) from None
    return sink


def _path_of(rest: str) -> Path:
    path = unquote(rest[2:]) if rest.startswith("//") else rest
    if not path or "\0" in path:
        raise InvalidRequest(f"a file sink needs a path; {_USAGE}")
    return Path(path).expanduser()
