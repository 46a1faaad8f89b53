"""What a node or a client shows when it dials: a folder of certificates, and perhaps a token."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

AUTHORITY, CERTIFICATE, KEY = "ca.crt", "tls.crt", "tls.key"


@dataclass(frozen=True)
class Certificates:
    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)
    for_dialling: ssl.SSLContext

    @staticmethod
    def load(folder: Path) -> "Certificates":
        """Raises ValueError with the reason."""
        try:
            authority, own, key = ((folder / n).read_bytes() for n in (AUTHORITY, CERTIFICATE, KEY))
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
        context.set_alpn_protocols(["h2"])
        return Certificates(authority, own, key, context)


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


NONE = Credentials()
