"""The Raft logs of all of a node's replicas, in one database so that one sync serves them all.

entries   range, index  ->  term, data
hard      range         ->  HardState
meta      "ceiling"     ->  a timestamp above any that this node has acted on
          "roster"      ->  the newest ClusterMetadata acted on (the key keeps an old name)
"""

import asyncio
import struct
from collections.abc import Iterable, Iterator
from functools import partial

from kvstore.storage import checksum
from kvstore.storage.checksum import Corrupt, seal
from kvstore.storage.disk import Changes
from kvstore.storage.entries import entry_of
from kvstore.storage.journal import Journal
from kvstore.v1 import stored_pb2
from raft import Entry, EntryId, HardState, Log, Membership, Work

TABLES = ("meta", "hard", "entries")
"""The journal names a table by its place here."""
_ENTRY_KEY = struct.Struct(">QQ")
_ORIGIN = EntryId(0, 0)


class LogStore:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._stored: dict[int, range] = {}  # the indexes on disk, by range
        self.clock_ceiling = int.from_bytes(checksum.get(journal, "meta", b"ceiling") or b"")
        row = checksum.get(journal, "meta", b"roster")
        self.metadata = stored_pb2.ClusterMetadata.FromString(row or b"")
        """Replace it to have the next write store it."""
        self._stored_edition = self.metadata.edition
        self._unsaved: list[tuple[tuple[bytes, bytes], asyncio.Event]] = []

    @property
    def has_unsaved_metadata(self) -> bool:
        return self.metadata.edition > self._stored_edition

    async def save_with_next_write(self, key: bytes, value: bytes) -> None:
        """Store a row of `meta`. A running node writes its clock ceiling several times a second."""
        self._unsaved.append((seal(key, value), saved := asyncio.Event()))
        await saved.wait()

    def load(self, range_id: int, members: Membership) -> tuple[HardState, Log]:
        """Reads every entry once, so damage shows before the replica makes any promise."""
        hard = self._hard_state(range_id)
        self._stored[range_id] = _indexes(hard)
        archive = partial(self._entries, range_id)
        log = Log(archive, hard.base, members, archive(hard.base.position + 1, hard.last.position))
        log.commit_to(hard.commit)
        return hard, log

    async def write(self, works: Iterable[tuple[int, Work]], clock_ceiling: int) -> None:
        entries, states = [], []
        dropped: list[bytes] = []
        stored = {}
        for range_id, work in works:
            if work.hard_state is None:
                continue
            old, new = self._stored[range_id], _indexes(work.hard_state)
            stored[range_id] = new
            cut = (
                range(old.start, min(old.stop, new.start)),
                range(max(old.start, new.stop), old.stop),
            )
            dropped += (_ENTRY_KEY.pack(range_id, index) for side in cut for index in side)
            states.append(seal(range_id.to_bytes(8), _encode(work.hard_state)))
            for entry in work.entries:
                key = _ENTRY_KEY.pack(range_id, entry.index)
                entries.append(seal(key, entry.term.to_bytes(8) + entry.data))
        changes = [Changes("entries", entries, dropped), Changes("hard", states)]
        if clock_ceiling > self.clock_ceiling:
            changes.append(Changes("meta", [seal(b"ceiling", clock_ceiling.to_bytes(8))]))
        edition = self.metadata.edition
        if self.has_unsaved_metadata:
            changes.append(Changes("meta", [seal(b"roster", self.metadata.SerializeToString())]))
        waiting = self._unsaved[:]
        changes += [Changes("meta", [row]) for row, _ in waiting]
        await self._journal.commit(changes)
        del self._unsaved[: len(waiting)]
        for _, saved in waiting:
            saved.set()
        self._stored_edition = edition
        self._stored.update(stored)
        self.clock_ceiling = max(self.clock_ceiling, clock_ceiling)

    def emptying(self, range_id: int) -> Work | None:
        """The work that drops all entries of a replica that is gone. Its term and vote stay."""
        hard = self._hard_state(range_id)
        if hard.last == _ORIGIN:
            return None
        self._stored[range_id] = _indexes(hard)
        return Work(HardState(hard.term, hard.vote, 0, _ORIGIN, _ORIGIN), [], [], [], [])

    def _hard_state(self, range_id: int) -> HardState:
        row = checksum.get(self._journal, "hard", range_id.to_bytes(8))
        return HardState(0, None, 0, _ORIGIN, _ORIGIN) if row is None else _decode(row)

    def _entries(self, range_id: int, first: int, last: int) -> Iterator[Entry]:
        for index in range(first, last + 1):
            key = _ENTRY_KEY.pack(range_id, index)
            row = checksum.get(self._journal, "entries", key)
            if row is None:
                raise Corrupt(f"entry {index} of range {range_id} is missing from the log")
            yield entry_of(index, int.from_bytes(row[:8]), row[8:])


def entry_id_message(id: EntryId) -> stored_pb2.EntryId:
    return stored_pb2.EntryId(term=id.term, position=id.position)


def entry_id_of(message: stored_pb2.EntryId) -> EntryId:
    return EntryId(message.term, message.position)


def _indexes(hard: HardState) -> range:
    return range(hard.base.position + 1, hard.last.position + 1)


def _encode(hard: HardState) -> bytes:
    base, last = entry_id_message(hard.base), entry_id_message(hard.last)
    return stored_pb2.HardState(
        term=hard.term, vote=hard.vote, commit=hard.commit, base=base, last=last
    ).SerializeToString()


def _decode(row: bytes) -> HardState:
    hard = stored_pb2.HardState.FromString(row)
    base, last = entry_id_of(hard.base), entry_id_of(hard.last)
    return HardState(hard.term, hard.vote or None, hard.commit, base, last)
