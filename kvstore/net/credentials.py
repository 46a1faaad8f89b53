"""What a node or a client shows when it dials: a folder of certificates, and perhaps a token."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from kvstore.net.grpc_options import CHANNEL_OPTIONS
from kvstore.net.streams import Denied, Disconnected

AUTHORITY, CERTIFICATE, KEY = "ca.crt", "tls.crt", "tls.key"
DENIALS = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED


@dataclass(frozen=True)
class Certificates:
    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)

    @staticmethod
    def load(folder: Path) -> "Certificates":
        """Raises ValueError now for what gRPC would fail on later, and without a reason."""
        try:
            found = [(folder / name).read_bytes() for name in (AUTHORITY, CERTIFICATE, KEY)]
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(folder / AUTHORITY)
            context.load_cert_chain(folder / CERTIFICATE, folder / KEY, password="")
        except ssl.SSLError:
            raise ValueError(
                f"{folder} must hold {AUTHORITY}, and {CERTIFICATE} with its own unencrypted "
                f"{KEY}, all in PEM; `kvctl certs init` makes them"
            ) from None
        except OSError as error:
            raise ValueError(
                f"cannot read {error.filename}: {error.strerror}; it must be a copy of the "
                "folder admin, client or node-N that `kvctl certs init` has made"
            ) from None
        return Certificates(*found)


@dataclass(frozen=True)
class Credentials:
    certificates: Certificates | None = None
    token: str = field(default="", repr=False)

    @property
    def user(self) -> str:
        return self.token.partition(":")[0]

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def channel(self, address: str, api: Any = grpc) -> Any:
        """`api` is grpc or grpc.aio."""
        if (own := self.certificates) is None:
            return api.insecure_channel(address, CHANNEL_OPTIONS)
        tls = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
        return api.secure_channel(address, tls, CHANNEL_OPTIONS)

    def explain(self, error: Any) -> Disconnected:
        """From the error that a call has ended with."""
        details = (error.details() or "") if isinstance(error, grpc.RpcError) else ""
        if details and error.code() in DENIALS:
            return Denied(details)
        if details.startswith("node "):  # its own words
            return Disconnected(details)
        if re.search("Hostname|Peer name|CERTIFICATE_VERIFY", details):
            return Disconnected(
                "its certificate is from another authority, has expired or does not name that host"
            )
        if "WRONG_VERSION_NUMBER" in details:
            return Disconnected("it does not use TLS")
        if re.search("connect to all.*(Socket closed|reset by peer|[Hh]andshake|ALERT)", details):
            if self.certificates is None:
                return Disconnected("it hung up at once, as one with TLS does; set KVSTORE_CERTS")
            return Disconnected(
                "it hung up at once; it may not use TLS, or not trust this certificate"
            )
        return Disconnected()


NONE = Credentials()
