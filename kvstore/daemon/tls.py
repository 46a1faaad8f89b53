"""The serving end of TLS, and the check that a node's certificate will work.

Nodes dial with OpenSSL and serve with grpcio's library, and each has rules of its own for a chain.
Rather than imitate both, a node tries a handshake between them before it starts.
"""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import grpc

from kvstore.net import certificate_checks
from kvstore.net.credentials import AUTHORITY, CERTIFICATE, Certificates

_SECONDS = 30
_NO_ISSUER = 2, 7, 18, 19, 20, 21
_OTHER_HOST = 62, 64
"""OpenSSL's X509_V_ERR codes."""


def for_serving(own: Certificates, *, checks_callers: bool = True) -> grpc.ServerCredentials:
    # A port asks all callers for a certificate or none, and nodes must show theirs.
    return grpc.ssl_server_credentials([(own.key, own.certificate)], own.authority, checks_callers)


def fault_of_node(own: Certificates, host: str, *, has_peers: bool = True) -> str | None:
    """Why others would not accept it. The text continues "the certificate ..."."""
    if fault := certificate_checks.fault_of(own.certificate, is_node=True, makes_calls=has_peers):
        return fault
    try:
        _shake_hands(own, host, has_peers)
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in _OTHER_HOST:
            return f"does not name {host}"
        if error.verify_code in _NO_ISSUER:
            return (
                f"was not issued by the {AUTHORITY} beside it, or {CERTIFICATE} lacks the "
                "intermediate certificates after it"
            )
        return f"has a chain that is not valid: {error.verify_message}"
    except ValueError:
        return f"cannot name {host}, which is not a valid host name"
    except (OSError, EOFError, RuntimeError):
        fault = certificate_checks.fault_of_issuers(own.certificate + b"\n" + own.authority)
        return fault or "fails a handshake with gRPC, which says why with GRPC_VERBOSITY=info"
    return None


def _shake_hands(own: Certificates, host: str, has_peers: bool) -> None:
    """Try a handshake with a temporary server that has no routes."""
    server = grpc.server(ThreadPoolExecutor(1))
    port = server.add_secure_port("127.0.0.1:0", for_serving(own, checks_callers=has_peers))
    server.start()
    try:
        with (
            socket.create_connection(("127.0.0.1", port), _SECONDS) as plain,
            own.for_dialling.wrap_socket(plain, server_hostname=host) as secured,
        ):
            if not secured.recv(1):  # it sends its settings once it has accepted the caller
                raise EOFError
    finally:
        server.stop(None).wait()
