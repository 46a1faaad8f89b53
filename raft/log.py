"""The replicated log.

      compacted |    archive (disk)    |        tail (memory)
    ------------+----------------------+------------------------------
              base                  applied <= commit      synced <= last

Entries stay in memory until they are both synced and applied. Older ones are fetched from the
host's archive when a member lags. The terms of all entries are always in memory, as runs.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from raft.membership import Membership


class EntryId(NamedTuple):
    """Ordered so that the greater of two last entries ends the more up-to-date log."""

    term: int
    position: int


@dataclass(frozen=True, slots=True)
class Entry:
    index: int
    term: int
    data: bytes = b""
    """Empty for the no-op with which a leader opens its term."""
    members: Membership | None = None
    """The members from this entry on, if it changes them."""


Archive = Callable[[int, int], Iterable[Entry]]
"""Yields the synced entries from the first index up to and including the second, lazily."""


class Log:
    def __init__(
        self, archive: Archive, base: EntryId, members: Membership, stored: Iterable[Entry] = ()
    ) -> None:
        """Resume a log that holds the `stored` entries after `base`."""
        self._archive = archive
        self._applied_members = members
        self._reset_to(base)
        for entry in stored:
            self._extend_to(entry)
        self.synced = self._taken = self.last.position

    def _reset_to(self, base: EntryId) -> None:
        self.base = self.last = base
        self.commit = self.applied = self.synced = self._taken = base.position
        self._runs = [base]  # the first entry of each term
        self._tail: list[Entry] = []  # ends at `last`
        self.tail_bytes = 0
        self._changes: list[tuple[int, Membership]] = []  # by index; those not applied yet

    @property
    def members(self) -> Membership:
        return self._changes[-1][1] if self._changes else self._applied_members

    @property
    def has_unapplied_change(self) -> bool:
        return bool(self._changes)

    def term_at(self, index: int) -> int | None:
        """None if the log does not reach `index`, or no longer does."""
        if not self.base.position <= index <= self.last.position:
            return None
        return self._runs[bisect_right(self._runs, index, key=lambda run: run.position) - 1].term

    def id_at(self, index: int) -> EntryId:
        term = self.term_at(index)
        assert term is not None, f"entry {index} is not in the log"
        return EntryId(term, index)

    def contains(self, entry: EntryId) -> bool:
        return self.term_at(entry.position) == entry.term

    def last_possible_match(self, other: EntryId) -> int:
        """The highest index at which this log can agree with one that ends in `other`.

        It skips whole terms, so two logs find where they diverge in one exchange per term. The
        answer is below `base` if they diverge in the compacted prefix.
        """
        index = min(other.position, self.last.position)
        for run in reversed(self._runs):
            if run.term > other.term:
                index = min(index, run.position - 1)
        return index

    def read(self, first: int, last: int, max_bytes: int) -> list[Entry]:
        """Entries from `first` on, at most to `last`, stopping once `max_bytes` is reached."""
        assert self.base.position < first <= last <= self.last.position
        start = self._tail_start
        source: Iterable[Entry]
        if first < start:
            source = self._archive(first, min(last, start - 1))
        else:
            source = self._tail[first - start : last - start + 1]
        entries = []
        for entry in source:
            entries.append(entry)
            max_bytes -= len(entry.data)
            if max_bytes <= 0:
                break
        return entries

    def append(self, term: int, data: bytes, members: Membership | None = None) -> Entry:
        entry = Entry(self.last.position + 1, term, data, members)
        self._tail.append(entry)
        self.tail_bytes += len(data)
        self._extend_to(entry)
        return entry

    def merge(self, entries: Sequence[Entry]) -> None:
        """Add the leader's entries. They may be a late duplicate, so only a conflict truncates."""
        for entry in entries:
            if self.term_at(entry.index) != entry.term:
                if entry.index <= self.last.position:
                    self._truncate_after(entry.index - 1)
                self.append(entry.term, entry.data, entry.members)

    def commit_to(self, index: int) -> None:
        assert index <= self.last.position, f"commit {index} is past the end of the log"
        self.commit = max(self.commit, index)

    def take_unwritten(self) -> list[Entry]:
        entries = self._tail[self._taken + 1 - self._tail_start :]
        self._taken = self.last.position
        return entries

    def mark_synced(self, entry: EntryId) -> None:
        # A new leader may have replaced the entry while the disk was busy with it.
        if self.contains(entry):
            self.synced = max(self.synced, entry.position)

    @property
    def can_apply(self) -> bool:
        return self.applied < min(self.commit, self.synced)

    def take_committed(self, max_bytes: int) -> list[Entry]:
        if not self.can_apply:
            return []
        entries = self.read(self.applied + 1, min(self.commit, self.synced), max_bytes)
        self._mark_applied(entries[-1].index)
        return entries

    def compact(self, index: int) -> None:
        assert index <= self.applied, "only what has been applied can be forgotten"
        if index > self.base.position:
            self.base = self.id_at(index)
            self._runs = [self.base, *(run for run in self._runs if run.position > index)]

    def restore(self, snapshot: EntryId, members: Membership) -> None:
        """The state machine now stands at `snapshot`, on disk."""
        assert snapshot.position >= self.applied
        if self.contains(snapshot) and snapshot.position <= self.synced:
            self.commit_to(snapshot.position)
            self._mark_applied(snapshot.position)
        elif self.contains(snapshot):
            # What follows it is the leader's too, and acknowledgements for it may be queued.
            rest, commit = self._tail[snapshot.position + 1 - self._tail_start :], self.commit
            self._reset_to(snapshot)
            self.merge(rest)
            self.commit_to(commit)
        else:
            self._reset_to(snapshot)
        self._applied_members = members

    @property
    def _tail_start(self) -> int:
        return self.last.position + 1 - len(self._tail)

    def _mark_applied(self, index: int) -> None:
        self.applied = index
        while self._changes and self._changes[0][0] <= index:
            self._applied_members = self._changes.pop(0)[1]
        self._release(slice(max(0, index + 1 - self._tail_start)))

    def _release(self, part: slice) -> None:
        self.tail_bytes -= sum(len(entry.data) for entry in self._tail[part])
        del self._tail[part]

    def _extend_to(self, entry: Entry) -> None:
        assert entry.index == self.last.position + 1 and entry.term >= self.last.term
        id = EntryId(entry.term, entry.index)
        if entry.term != self.last.term:
            self._runs.append(id)
        if entry.members is not None:
            self._changes.append((entry.index, entry.members))
        self.last = id

    def _truncate_after(self, index: int) -> None:
        assert index >= self.commit, f"entry {index + 1} is committed and cannot be replaced"
        self._release(slice(max(0, index + 1 - self._tail_start), None))
        self.last = self.id_at(index)
        self._runs = [run for run in self._runs if run.position <= index]
        self._changes = [change for change in self._changes if change[0] <= index]
        self.synced = min(self.synced, index)
        self._taken = min(self._taken, index)
