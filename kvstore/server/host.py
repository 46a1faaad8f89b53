"""All that a node takes from the world. Timers come from the running event loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from kvstore.net.streams import Network
from kvstore.storage.disk import Disk


@dataclass(frozen=True)
class Host:
    network: Network
    disk: Disk
    wall_ns: Callable[[], int] = time.time_ns
    monotonic_ns: Callable[[], int] = time.monotonic_ns
    random: Random = field(default_factory=Random)
