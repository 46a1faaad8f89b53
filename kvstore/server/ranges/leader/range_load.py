"""How busy a range is, and whether splitting it would share the load.

A split helps only if the same key divides the load second after second. It does not if one key
takes it all, or if it moves along the keys, as appends do.
"""

from collections.abc import Iterable, Sequence
from random import Random

from kvstore.server.ranges.leader.partners import Partners

SUSTAINED_SECONDS = 10
COLD_SECONDS = 60
_SAMPLE_SIZE = 128
_LEAST_SHARE = 0.2


class RangeLoad:
    def __init__(
        self, max_load: int, is_hot: bool, random: Random, partners: Iterable[int] = ()
    ) -> None:
        self.partners = Partners(partners)
        self._max_load = max_load
        self._random = random
        self.keys_per_second = 0
        self.is_hot = is_hot
        self._keys = 0
        self._sample: list[bytes] = []
        self._middle = b""
        self._busy_seconds = self._divided_seconds = self._calm_seconds = 0.0

    @property
    def is_cold(self) -> bool:
        return self._calm_seconds >= COLD_SECONDS

    @property
    def split_key(self) -> bytes | None:
        return self._middle if self._divided_seconds >= SUSTAINED_SECONDS else None

    def note(self, keys: Sequence[bytes]) -> None:
        self._keys += len(keys)
        if self._busy_seconds:
            # Each key is sampled alike, however many travel together.
            due = len(keys) * _SAMPLE_SIZE / self.keys_per_second + self._random.random()
            if due >= 1 and len(self._sample) < 4 * _SAMPLE_SIZE:
                self._sample += self._random.choices(keys, k=int(due))

    def close_period(self, seconds: float) -> None:
        self.keys_per_second, self._keys = round(self._keys / seconds), 0
        self.partners.close_period(seconds, self.keys_per_second)
        sample, self._sample = sorted(self._sample), []
        is_busy = self.keys_per_second >= self._max_load
        is_calm = self.keys_per_second < self._max_load / 8
        self._busy_seconds = self._busy_seconds + seconds if is_busy else 0
        self._calm_seconds = self._calm_seconds + seconds if is_calm else 0
        if max(self._busy_seconds, self._calm_seconds) >= SUSTAINED_SECONDS:
            self.is_hot = is_busy
        left_share = sum(key < self._middle for key in sample) / max(1, len(sample))
        if is_busy and _LEAST_SHARE <= left_share <= 1 - _LEAST_SHARE:
            self._divided_seconds += seconds
        else:
            self._middle, self._divided_seconds = sample[len(sample) // 2] if sample else b"", 0
