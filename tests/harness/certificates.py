"""Certificates as another authority would make them."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

SERVER, CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
LOOPBACK = x509.IPAddress(ip_address("127.0.0.1"))
KEYS = {
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
    "RSA-1024": lambda: rsa.generate_private_key(65537, 1024),
    "RSA-2048": lambda: rsa.generate_private_key(65537, 2048),
}
_PEM = serialization.Encoding.PEM


class Holder(NamedTuple):
    key: object
    certificate: x509.Certificate


def authority(name, issuer=None, **options):
    return issue(name, issuer, uses=(), hosts=(), is_authority=True, **options)


def issue(
    name,
    issuer,
    key="P-256",
    uses=(SERVER, CLIENT),
    hosts=(LOOPBACK,),
    days=(-1, 30),
    is_authority=False,
    extensions=(),
    **signing,
):
    own, subject = KEYS[key](), x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer, signers_name = (issuer.key, issuer.certificate.subject) if issuer else (own, subject)
    span = (datetime.now(UTC) + timedelta(days=count) for count in days)
    draft = x509.CertificateBuilder(
        signers_name, subject, own.public_key(), x509.random_serial_number(), *span
    ).add_extension(x509.BasicConstraints(is_authority, None), True)
    if uses:
        draft = draft.add_extension(x509.ExtendedKeyUsage(uses), False)
    if hosts:
        draft = draft.add_extension(x509.SubjectAlternativeName(hosts), False)
    for extension in extensions:
        draft = draft.add_extension(extension, True)
    has_own_hash = isinstance(signer, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
    return Holder(own, draft.sign(signer, None if has_own_hash else hashes.SHA256(), **signing))


def write(folder, trusted, chain):
    """`chain` begins with the folder's own holder."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, holders in ("ca.crt", trusted), ("tls.crt", chain):
        (folder / name).write_bytes(b"".join(h.certificate.public_bytes(_PEM) for h in holders))
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "tls.key").write_bytes(chain[0].key.private_bytes(_PEM, *form))
    return folder
