"""What a leader knows of one follower's log.

               rejected                 its entries are compacted
    STREAMING ----------> PROBING -------------------------------> SNAPSHOT
              <----------         <-------------------------------
               accepted                 the transfer has ended

Streaming sends entries without waiting, up to a window. Probing sends none, and looks for the point
where the logs agree.
"""

from collections import deque
from enum import Enum, auto

from raft.state import Settings


class Mode(Enum):
    STREAMING = auto()
    PROBING = auto()
    SNAPSHOT = auto()


class Progress:
    def __init__(self, next_index: int, settings: Settings) -> None:
        self._settings = settings
        self.mode = Mode.STREAMING
        self.match = 0
        """The follower has synced the leader's entries up to here."""
        self.next = next_index
        """The first entry not sent yet. Always above `match`."""
        self.round = 0
        """The last heartbeat round it answered."""
        self.silent_ticks = 0
        self._inflight: deque[tuple[int, int]] = deque()  # last index and bytes of each append
        self._inflight_bytes = 0

    @property
    def can_stream(self) -> bool:
        return (
            self.mode is Mode.STREAMING
            and len(self._inflight) < self._settings.max_inflight_appends
            and self._inflight_bytes < self._settings.max_inflight_bytes
        )

    def sent(self, last_index: int, size: int) -> None:
        self.next = last_index + 1
        self._inflight.append((last_index, size))
        self._inflight_bytes += size

    def accepted(self, index: int) -> None:
        self.match = max(self.match, index)
        self.next = max(self.next, index + 1)
        while self._inflight and self._inflight[0][0] <= index:
            self._inflight_bytes -= self._inflight.popleft()[1]
        if self.mode is Mode.PROBING and self.next == self.match + 1:
            self.mode = Mode.STREAMING

    def is_current_rejection(self, rejected_index: int) -> bool:
        """False for the rejection of an append that later events have overtaken."""
        if self.mode is Mode.STREAMING:
            return rejected_index > self.match
        return self.mode is Mode.PROBING and rejected_index == self.next - 1

    def probe_at(self, index: int) -> None:
        self.mode = Mode.PROBING
        self.next = max(index, self.match) + 1
        self._inflight.clear()
        self._inflight_bytes = 0
