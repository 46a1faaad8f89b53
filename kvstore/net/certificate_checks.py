"""Whether a certificate suits the TLS library inside grpcio, which refuses without saying why.

Each fault is worded to follow the words "the certificate".
"""

from datetime import UTC, datetime
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from kvstore.net.authority import NODE

E = TypeVar("E", bound=x509.ExtensionType)

_CURVES = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
_OWN_KEYS = "RSA", "P-256", "P-384"
_ISSUERS_KEYS = *_OWN_KEYS, "P-521", "Ed25519"
_USES = {
    "clientAuth": ExtendedKeyUsageOID.CLIENT_AUTH,
    "serverAuth": ExtendedKeyUsageOID.SERVER_AUTH,
}
_UNREADABLE = ValueError, UnsupportedAlgorithm, x509.DuplicateExtension, x509.InvalidVersion


def fault_of(chain: bytes, *, is_node: bool, makes_calls: bool = True) -> str | None:
    """What is surely wrong with the first certificate."""
    try:
        own = x509.load_pem_x509_certificate(chain)
        names = [name.value for name in own.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
        uses, usage = _extension(own, x509.ExtendedKeyUsage), _extension(own, x509.KeyUsage)
        key = _kind_of_key(own)
    except _UNREADABLE as error:
        return f"cannot be read ({error})"
    if is_node and names != [NODE]:
        return f"is not a node's, whose common name is {NODE!r}"
    if own.not_valid_after_utc < datetime.now(UTC):
        return f"expired on {own.not_valid_after_utc:%Y-%m-%d}"
    if own.not_valid_before_utc > datetime.now(UTC):
        return f"is not valid before {own.not_valid_before_utc:%Y-%m-%dT%H:%M:%SZ}"
    if key not in _OWN_KEYS:
        return f"has a key of type {key}, and gRPC takes only {', '.join(_OWN_KEYS)}"
    for name, is_needed in ("clientAuth", makes_calls), ("serverAuth", is_node):
        if is_needed and uses is not None and _USES[name] not in uses:
            return f"lacks the extended key usage {name}" + ", and a node needs both" * is_node
    if usage is not None and not usage.digital_signature:
        return "lacks the key usage digitalSignature"
    return None


def fault_of_issuers(certificates: bytes) -> str | None:
    """The likely reason for a refusal. Not all of these need be in the chain that was tried."""
    try:
        for issuer in x509.load_pem_x509_certificates(certificates)[1:]:
            name = f"has the issuer {issuer.subject.rfc4514_string()!r}"
            if (key := _kind_of_key(issuer)) not in _ISSUERS_KEYS:
                return f"{name} with a key of type {key}, which gRPC cannot check"
            if limits := _extension(issuer, x509.NameConstraints):
                subtrees = *(limits.permitted_subtrees or ()), *(limits.excluded_subtrees or ())
                if any(isinstance(subtree, x509.IPAddress) for subtree in subtrees):
                    return f"{name} with name constraints on IP addresses, which gRPC cannot check"
    except _UNREADABLE as error:
        return f"has an issuer that cannot be read ({error})"
    return None


def _kind_of_key(certificate: x509.Certificate) -> str:
    key = certificate.public_key()
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name)
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA"
    return type(key).__name__.removesuffix("PublicKey")


def _extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    return next((e.value for e in certificate.extensions if isinstance(e.value, kind)), None)
