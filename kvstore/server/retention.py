"""How far back versions and outcomes are kept."""

from kvstore.config import Config
from txn.clock import SECOND

_LEAST_MEMORY_SECONDS = 60


class Retention:
    def __init__(self, config: Config) -> None:
        self.history_ns = round(config.history * SECOND)
        self.memory_ns = round(max(config.history, _LEAST_MEMORY_SECONDS) * SECOND)
        self._hold_ns = round(config.feed_hold * SECOND)
        self.feed_floor = 0
        """No named feed needs versions below this. Until there is word, any might."""

    def history_horizon(self, now: int) -> int:
        return max(0, min(now - self.history_ns, max(self.feed_floor, now - self._hold_ns)))

    def memory_horizon(self, now: int) -> int:
        return max(0, now - self.memory_ns)
