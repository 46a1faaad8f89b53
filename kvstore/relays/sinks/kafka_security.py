"""TLS and SASL for Kafka, from options in the URL that have librdkafka's names."""

import ssl
from pathlib import Path
from urllib.parse import unquote

from kvstore.relays.sinks.login import Login

_PROTOCOL, _MECHANISM = "security.protocol", "sasl.mechanism"
_AUTHORITY, _CERTIFICATE, _KEY = "ssl.ca.location", "ssl.certificate.location", "ssl.key.location"
_OPTIONS = _PROTOCOL, _MECHANISM, _AUTHORITY, _CERTIFICATE, _KEY
_CHOICES = {
    _PROTOCOL: ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    _MECHANISM: ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"),
}


def client_arguments(query: str, login: Login) -> dict[str, object]:
    """For aiokafka's clients. A password travels without TLS only if the URL asks for that."""
    options = _parse(query)
    has_sasl = bool(login.user or login.password or _MECHANISM in options)
    has_files = any(name.startswith("ssl.") for name in options)
    implied = "SASL_SSL" if has_sasl else "SSL" if has_files else "PLAINTEXT"
    protocol = options.get(_PROTOCOL, implied)
    arguments: dict[str, object] = {"security_protocol": protocol}
    if protocol.startswith("SASL"):
        if not login.user or not login.password:
            raise ValueError(
                "SASL needs a user, as in kafka://USER@HOST:PORT/TOPIC, and a password, from "
                "--password-file or KVSTORE_SINK_PASSWORD"
            )
        arguments["sasl_mechanism"] = options.get(_MECHANISM, "PLAIN")
        arguments["sasl_plain_username"] = login.user
        arguments["sasl_plain_password"] = login.password
    elif has_sasl:
        raise ValueError(f"{_PROTOCOL}={protocol} has no use for a user, a password or a mechanism")
    if protocol.endswith("SSL"):
        arguments["ssl_context"] = _tls_context(options)
    elif has_files:
        raise ValueError(f"{_PROTOCOL}={protocol} has no use for certificates")
    return arguments


def _parse(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for option in filter(None, query.split("&")):
        name, _, value = map(unquote, option.partition("="))
        name = _MECHANISM if name == "sasl.mechanisms" else name
        if name not in _OPTIONS:
            raise ValueError(f"{name!r} is not an option; there are {', '.join(_OPTIONS)}")
        if name in options or not value:
            raise ValueError(f"{name} needs one value")
        if name in _CHOICES and (value := value.upper()) not in _CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(_CHOICES[name])}")
        options[name] = value
    return options


def _tls_context(options: dict[str, str]) -> ssl.SSLContext:
    authority, certificate, key = (_file(options, n) for n in (_AUTHORITY, _CERTIFICATE, _KEY))
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise ValueError(f"{_AUTHORITY}: {authority} holds no certificate in PEM") from None
    if certificate is not None:
        try:
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            raise ValueError(
                f"{_CERTIFICATE} and {_KEY} must hold a certificate and its own unencrypted key, "
                "in PEM"
            ) from None
    elif key is not None:
        raise ValueError(f"{_KEY} needs {_CERTIFICATE}")
    return context


def _file(options: dict[str, str], name: str) -> Path | None:
    if name not in options:
        return None
    path = Path(options[name]).expanduser()
    try:
        path.open("rb").close()
    except OSError as error:
        raise ValueError(f"{name}: cannot read {path}: {error.strerror}") from None
    return path
