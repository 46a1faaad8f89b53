"""The ranges with which a range often commits. Placement gives them one leader.

A commit across ranges that one node leads needs no call between nodes, and its prepares share one
message and one sync. That is several times cheaper, even for the node that leads them all.
"""

from collections import Counter
from collections.abc import Iterable

_MEMORY_SECONDS = 60.0
_LEAST_COMMITS_PER_SECOND = 4
_MOST_KEYS_PER_COMMIT = 20
"""If the range reads or writes more keys than this for each such commit, they matter too little."""


class Partners:
    def __init__(self, known: Iterable[int]) -> None:
        self.seconds_left = dict.fromkeys(known, _MEMORY_SECONDS)
        """By range id."""
        self.commits: Counter[int] = Counter()
        """In this period, of those that this range coordinates."""

    def close_period(self, seconds: float, keys_per_second: int) -> None:
        least = seconds * max(_LEAST_COMMITS_PER_SECOND, keys_per_second / _MOST_KEYS_PER_COMMIT)
        known = {id: left - seconds for id, left in self.seconds_left.items() if left > seconds}
        frequent = [id for id, commits in self.commits.items() if commits >= least]
        self.seconds_left = known | dict.fromkeys(frequent, _MEMORY_SECONDS)
        self.commits.clear()
