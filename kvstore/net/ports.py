"""Addresses to listen on."""

import ipaddress
import random
import socket
from contextlib import suppress

from kvstore.errors import NodeError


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
