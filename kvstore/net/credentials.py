"""What a node or a client shows when it dials: a folder of certificates, and perhaps a token."""

import codecs
import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

AUTHORITY, CERTIFICATE, KEY = "ca.crt", "tls.crt", "tls.key"
ONE_CALL = "kvstore-one-call"
"""An ALPN name. It is never chosen, and only marks the handshake."""

_CAUSES = {
    "EE_KEY_TOO_SMALL": f"{KEY} is too short; RSA needs 2,048 bits",
    "CA_KEY_TOO_SMALL": f"an issuer in {CERTIFICATE} has too short a key; RSA needs 2,048 bits",
    "CA_MD_TOO_WEAK": f"{CERTIFICATE} is signed with too weak a hash; it needs SHA-256 or better",
    "KEY_VALUES_MISMATCH": f"{KEY} is not the key of the first certificate in {CERTIFICATE}",
}
"""By OpenSSL's reason."""


def tls_context(folder: Path, side: int, protocols: list[str]) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(folder / AUTHORITY)
    context.load_cert_chain(folder / CERTIFICATE, folder / KEY, password="")
    context.set_alpn_protocols(protocols)
    # As for gRPC, the authority may be an intermediate one, without its root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


@dataclass(frozen=True)
class Certificates:
    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)
    for_dialling: ssl.SSLContext
    for_one_call: ssl.SSLContext
    """Its handshake also offers ONE_CALL, which tells a node to serve the stream itself."""

    @staticmethod
    def load(folder: Path) -> "Certificates":
        """Raises ValueError with the reason."""
        try:
            authority, own, key = (
                (folder / name).read_bytes().removeprefix(codecs.BOM_UTF8)
                for name in (AUTHORITY, CERTIFICATE, KEY)
            )
            for_dialling = tls_context(folder, ssl.PROTOCOL_TLS_CLIENT, ["h2"])
            for_one_call = tls_context(folder, ssl.PROTOCOL_TLS_CLIENT, ["h2", ONE_CALL])
        except ssl.SSLError as error:
            if cause := _CAUSES.get(error.reason):
                raise ValueError(f"in {folder}, {cause}") from None
            raise ValueError(
                f"{folder} must hold {AUTHORITY}, and {CERTIFICATE} with its own unencrypted "
                f"{KEY}, all in PEM; `kvctl certs init` makes them"
            ) from None
        except OSError as error:
            raise ValueError(
                f"cannot read {error.filename}: {error.strerror}; it must be a copy of the "
                "folder admin, client or node-N that `kvctl certs init` has made"
            ) from None
        return Certificates(authority, own, key, for_dialling, for_one_call)

    @cached_property
    def fault(self) -> str | None:
        """Why no node would accept this certificate from a caller. A proxy still might."""
        from kvstore.net.certificate_checks import fault_of  # cryptography takes a while to import

        return fault_of(self.certificate, is_node=False)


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
