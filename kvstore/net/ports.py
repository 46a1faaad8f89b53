"""Addresses to listen on."""

import ipaddress
import random
import socket
from contextlib import suppress

from kvstore.errors import NodeError

_BACKLOG = 4096


def check_free(address: str) -> None:
    listen(address).close()


def listen(address: str) -> socket.socket:
    host, port = host_of(address), int(address.rpartition(":")[2])
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0].lower()
        raise NodeError(
            f"cannot listen on {address}: {reason}.\n"
            "Stop whatever uses that port, or change the node's address or listen."
        ) from None


def listen_on_all(address: str) -> list[socket.socket]:
    """On each address of a name that this machine has. A wildcard stands for IPv4 and IPv6."""
    check_free(address)
    host, port = host_of(address), int(address.rpartition(":")[2])
    if host in ("0.0.0.0", "::") and socket.has_dualstack_ipv6():
        with suppress(OSError):
            both = socket.AF_INET6
            return [
                socket.create_server(("", port), family=both, backlog=_BACKLOG, dualstack_ipv6=True)
            ]
    sockets = []
    for family, *_, place in dict.fromkeys(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)):
        with suppress(OSError):
            sockets.append(socket.create_server(place, family=family, backlog=_BACKLOG))
    return sockets or [listen(address)]


def free_addresses(count: int) -> list[str]:
    """On loopback, and below the ports that the system hands out to outgoing connections."""
    found: set[str] = set()
    while len(found) < count:
        address = f"127.0.0.1:{random.SystemRandom().randrange(12_000, 32_000)}"
        with suppress(NodeError):
            check_free(address)
            found.add(address)
    return sorted(found)


def host_of(address: str) -> str:
    return address.rpartition(":")[0].strip("[]")


def is_loopback(host: str) -> bool:
    """A name is loopback if all of its addresses are."""
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
