"""The log, beside a plain list that is put through the same random steps."""

import pickle
from random import Random

import pytest

from raft import Entry, EntryId, Log
from tests.raft.group import ORIGIN, members


class Twins:
    def __init__(self, random):
        self.random = random
        self.entries = [Entry(0, 0, members=members([0]))]  # by index, the compacted ones too
        self.term = 1
        self.base = self.commit = self.applied = self.synced = 0
        self.handed_out = 0  # to be written
        self.only_on_disk = 0
        self.being_written = []
        self.log = Log(self.archive, ORIGIN, members([0]))

    @property
    def last(self):
        return len(self.entries) - 1

    def id_at(self, index):
        return EntryId(self.entries[index].term, index)

    def members_at(self, index):
        return [entry.members for entry in self.entries[: index + 1] if entry.members][-1]

    def archive(self, first, last):
        assert self.base < first <= last <= self.only_on_disk
        return self.entries[first : last + 1]

    def page(self, first, last, max_bytes):
        """It comes from the disk or from memory, and ends with the entry that fills it."""
        if first <= self.only_on_disk:
            last = min(last, self.only_on_disk)
        page = self.entries[first : last + 1]
        while sum(len(entry.data) for entry in page[:-1]) >= max_bytes:
            page.pop()
        return page

    def grow(self):
        random = self.random
        change = members([random.randrange(1000)]) if random.random() < 0.3 else None
        self.entries.append(Entry(self.last + 1, self.term, b"x" * random.randrange(4), change))
        return self.entries[-1]

    def cut_after(self, index):
        del self.entries[index + 1 :]
        self.term += 1
        self.synced = min(self.synced, index)
        self.handed_out = min(self.handed_out, index)
        self.only_on_disk = min(self.only_on_disk, index)

    def append(self):
        self.term += self.random.random() < 0.2
        entry = self.grow()
        assert self.log.append(entry.term, entry.data, entry.members) == entry

    def hear_a_repeat(self):
        first = self.random.randint(self.base, self.last) + 1
        self.log.merge(self.entries[first : first + 2])

    def hear_a_new_leader(self):
        self.cut_after(self.random.randint(self.commit, self.last))
        first = self.random.randint(self.base, self.last) + 1
        for _ in range(self.random.randint(1, 3)):
            self.grow()
        self.log.merge(self.entries[first:])

    def hear_of_a_commit(self):
        index = self.random.randint(self.base, self.last)
        self.commit = max(self.commit, index)
        self.log.commit_to(index)

    def begin_a_write(self):
        assert self.log.take_unwritten() == self.entries[self.handed_out + 1 :]
        self.handed_out = self.last
        self.being_written.append(self.id_at(self.last))

    def end_a_write(self):
        if self.being_written:
            id = self.being_written.pop(self.random.randrange(len(self.being_written)))
            if id.position <= self.last and self.id_at(id.position) == id:
                self.synced = max(self.synced, id.position)
            self.log.mark_synced(id)

    def apply(self):
        max_bytes = self.random.randint(1, 6)
        page = self.page(self.applied + 1, min(self.commit, self.synced), max_bytes)
        assert self.log.can_apply == bool(page)
        assert self.log.take_committed(max_bytes) == page
        self.applied += len(page)
        self.only_on_disk = max(self.only_on_disk, self.applied)

    def compact(self):
        index = self.random.randint(max(0, self.base - 1), self.applied)
        self.base = max(self.base, index)
        self.log.compact(index)

    def restore_a_snapshot_of_its_own_entries(self):
        self.restore(self.random.randint(self.applied, self.last))

    def restore_a_snapshot_of_other_entries(self):
        self.cut_after(self.random.randint(self.commit, self.last))
        for _ in range(self.random.randint(1, 3)):
            self.grow()
        self.restore(self.last)

    def restore(self, index):
        if index > self.synced:
            self.base = self.synced = self.handed_out = index
            self.being_written.clear()
        self.applied, self.commit = index, max(self.commit, index)
        self.only_on_disk = max(self.only_on_disk, index)
        self.log.restore(self.id_at(index), self.members_at(index))

    def restart(self):
        self.cut_after(self.synced)
        self.being_written.clear()
        self.commit = self.applied = self.base
        self.only_on_disk = self.last
        base, stored = self.id_at(self.base), self.entries[self.base + 1 :]
        self.log = Log(self.archive, base, self.members_at(self.base), stored)

    def compare(self):
        log, random, held = self.log, self.random, range(self.base, self.last + 1)
        assert (log.base, log.last) == (self.id_at(self.base), self.id_at(self.last))
        assert (log.commit, log.applied, log.synced) == (self.commit, self.applied, self.synced)
        assert log.members == self.members_at(self.last)
        assert log.has_unapplied_change == any(e.members for e in self.entries[self.applied + 1 :])
        assert log.tail_bytes == sum(len(e.data) for e in self.entries[self.only_on_disk + 1 :])
        assert [log.id_at(index) for index in held] == [self.id_at(index) for index in held]
        assert log.term_at(self.base - 1) is log.term_at(self.last + 1) is None

        other = EntryId(random.randint(log.base.term - 1, self.term), random.choice(held) + 1)
        possible = [i for i in held if i <= other.position and self.entries[i].term <= other.term]
        match = log.last_possible_match(other)
        assert match == possible[-1] if possible else match < self.base

        if self.base < self.last:
            first, last = sorted(random.choices(held[1:], k=2))
            max_bytes = random.randint(1, 9)
            assert log.read(first, last, max_bytes) == self.page(first, last, max_bytes)


WEIGHTS = {
    Twins.append: 6,
    Twins.hear_a_repeat: 1,
    Twins.hear_a_new_leader: 3,
    Twins.hear_of_a_commit: 3,
    Twins.begin_a_write: 4,
    Twins.end_a_write: 4,
    Twins.apply: 4,
    Twins.compact: 2,
    Twins.restore_a_snapshot_of_its_own_entries: 1,
    Twins.restore_a_snapshot_of_other_entries: 0.5,
    Twins.restart: 1,
}


@pytest.mark.parametrize("seed", range(4))
def test_the_log_answers_as_a_plain_list_would_and_keeps_only_its_tail_in_memory(seed):
    random = Random(seed)
    for _ in range(8):
        twins = Twins(random)
        for step in random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=80):
            step(twins)
            twins.compare()


def size_after(terms, compacted):
    log = Log(None, ORIGIN, members([1]))
    for term in terms:
        log.append(term, b"data")
    log.take_unwritten()
    log.mark_synced(log.last)
    log.commit_to(len(terms))
    log.take_committed(1 << 20)
    log.compact(compacted)
    return len(pickle.dumps(log))


def test_memory_grows_neither_with_applied_entries_nor_with_compacted_terms():
    bound = 2 * size_after([1], compacted=0)
    assert size_after([1] * 200, compacted=0) < bound
    assert size_after(range(1, 201), compacted=200) < bound
