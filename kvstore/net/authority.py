"""A cluster's own certificate authority. A certificate's common name says what its holder is."""

import ipaddress
import os
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from kvstore.files import replacing
from kvstore.net.credentials import AUTHORITY, CERTIFICATE, KEY, Certificates

NODE, ADMIN, CLIENT = "kvstore node", "kvstore admin", "kvstore client"

_AUTHORITY_KEY = "ca.key"
_AUTHORITY_DAYS = 20 * 365
_PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, folder: Path) -> None:
        """Makes one if the folder has none."""
        self.is_new = not (folder / AUTHORITY).exists()
        if self.is_new:
            key, name = _new_key(), _name(f"kvstore authority {os.urandom(4).hex()}")
            draft = _draft(name, name, key, _AUTHORITY_DAYS, is_authority=True)
            _write(folder / _AUTHORITY_KEY, _pem(key))
            _write(folder / AUTHORITY, draft.sign(key, hashes.SHA256()).public_bytes(_PEM))
        try:
            self._certificate = x509.load_pem_x509_certificate((folder / AUTHORITY).read_bytes())
            stored = serialization.load_pem_private_key(
                (folder / _AUTHORITY_KEY).read_bytes(), None
            )
        except (ValueError, TypeError):
            stored = None
        if not isinstance(stored, ec.EllipticCurvePrivateKey):
            raise ValueError(f"{folder} does not hold an authority that `kvctl certs init` made")
        self._key = stored

    def issue(self, folder: Path, role: str, days: int, hosts: Iterable[str] = ()) -> None:
        key, uses = _new_key(), [ExtendedKeyUsageOID.CLIENT_AUTH]
        draft = _draft(_name(role), self._certificate.subject, key, days, is_authority=False)
        if role == NODE:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names = x509.SubjectAlternativeName([*map(_host_name, dict.fromkeys(hosts))])
            draft = draft.add_extension(names, critical=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        draft = draft.add_extension(issuer, False).add_extension(x509.ExtendedKeyUsage(uses), False)
        _write(folder / AUTHORITY, self._certificate.public_bytes(_PEM))
        _write(folder / KEY, _pem(key))
        _write(folder / CERTIFICATE, draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM))


def expiry_of(certificates: Certificates) -> datetime:
    """An intermediate certificate may expire before the one that it has issued."""
    chain = x509.load_pem_x509_certificates(certificates.certificate)
    return min(certificate.not_valid_after_utc for certificate in chain)


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    days: int,
    is_authority: bool,
) -> x509.CertificateBuilder:
    now, public = datetime.now(UTC), key.public_key()
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
    )


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path, mode=0o600) as file:
        file.write(content)
