"""Whether a port can be listened on."""

import random
import socket
from contextlib import suppress

from kvstore.errors import NodeError


def check_free(address: str) -> None:
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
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
