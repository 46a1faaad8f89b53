"""All that a node takes from the world. Timers come from the running event loop."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from kvstore.net.streams import Network
from kvstore.storage.disk import Disk


def _uptime_ns() -> int:
    """It goes on while the machine is suspended, so that waking up is no jump of the wall clock."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


@dataclass(frozen=True)
class Host:
    network: Network
    disk: Disk
    wall_ns: Callable[[], int] = time.time_ns
    monotonic_ns: Callable[[], int] = _uptime_ns if sys.platform == "linux" else time.monotonic_ns
    random: Random = field(default_factory=Random)
