"""How far back versions and outcomes are kept."""

from kvstore.config import Config
from kvstore.server.peers.nodes import Nodes
from txn import reads
from txn.clock import SECOND

_LEAST_OUTCOME_SECONDS = 60


class Retention:
    def __init__(self, config: Config, nodes: Nodes) -> None:
        self._nodes = nodes
        self.history_ns = round(config.history * SECOND)
        self.outcome_ns = round(max(config.history, _LEAST_OUTCOME_SECONDS) * SECOND)
        self._hold_ns = round(config.feed_hold * SECOND)
        self.feed_floor = 0
        """No named feed needs versions below this. It is zero until a peer has reported it."""

    def history_horizon(self, now: int) -> int:
        aged = min(now - self.history_ns, max(self.feed_floor, now - self._hold_ns))
        return max(aged, min(now, self._nodes.restored_at))

    def check_kept(self, at: int, now: int) -> None:
        if at < self.history_horizon(now):
            raise reads.expired(at)

    def outcome_horizon(self, now: int) -> int:
        # What the old cluster did with a request is not known here.
        return max(now - self.outcome_ns, self._nodes.restored_from)
