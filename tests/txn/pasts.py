"""Ranges with a past, a plain model of that past, and a count of what it costs to read."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import fields
from random import Random
from typing import NamedTuple

import pytest

from tests.txn.ranges import Range
from txn.clock import END_OF_TIME
from txn.errors import Refused
from txn.machine.range_machine import RangeMachine
from txn.spans import Span
from txn.store.garbage import Sweep
from txn.store.mvcc import INLINE_BYTES, Versions
from txn.store.tables import Tables
from txn.v1.commands_pb2 import Batch, MachineState, Participant, Prepare, Resolve, Txn
from txn.v1.data_pb2 import Op, Write

TABLES = [field.name for field in fields(Tables)]
KEYS = [b"a", b"c", b"c\0", b"f", b"m"]
SPANS = [Span(b"a", b"n"), Span(b"c", b"f"), Span(b"c\0", b"g"), Span(b"g", b"h")]
BIG = bytes(INLINE_BYTES + 1)


class Row(NamedTuple):
    key: bytes
    value: bytes | None
    timestamp: int
    expires_at: int
    prepared_at: int

    @property
    def found(self):
        return self[:4]


class Past:
    """A range after some random commits, while its neighbours wrote to the same tables."""

    def __init__(self, seed, commits=30):
        self.range, self.rows, self.now = Range(), [], 0
        self.machine, self.versions = self.range.machine, self.range.machine.versions
        random, neighbours = Random(seed), Versions(self.range.store.tables)
        for _ in range(commits):
            self._commit(random)
            neighbours.write(random.choice([b"0", b"n"]), b"theirs", self.now, self.now)
        self.rows.sort(key=lambda row: (row.timestamp, row.key))

    def _commit(self, random):
        prepared_at = self.machine.clock + random.choice([1, 1, 3])
        self.now, ops = prepared_at + random.choice([0, 0, 1, 4]), []
        for key in random.sample(KEYS, random.randint(1, 3)):
            text = b"%d" % self.now
            value = random.choice([None, None, b"", text, text, text + BIG])
            expires_at = 0 if value is None else random.choice([0, 10**6 + self.now])
            ops.append(delete(key) if value is None else put(key, value, expires_at=expires_at))
            if value is not None or self.present([key], self.now):
                self.rows.append(Row(key, value, self.now, expires_at, prepared_at))
        commit(self.range, prepare(self.range, prepared_at, *ops), self.now)

    def of(self, key):
        return [row for row in self.rows if row.key == key]

    def at(self, key, timestamp):
        return next((row for row in self.of(key)[::-1] if row.timestamp <= timestamp), None)

    def present(self, keys, timestamp):
        rows = [self.at(key, timestamp) for key in keys]
        return [row.found for row in rows if row and row.value is not None]

    def between(self, since, until):
        return [row for row in self.rows if since < row.timestamp <= until]


def put(key, value=b"v", **fields):
    return Op(key=key, put=value, **fields)


def delete(key):
    return Op(key=key, delete=Op.Delete())


def numbered(count, prefix=b"b"):
    return [b"%b%05d" % (prefix, number) for number in range(count)]


def range_over(span):
    range_ = Range()
    range_.machine = RangeMachine(range_.store.tables, MachineState(span=span.message()))
    return range_


def write(range_, stamp, *ops):
    (outcome,) = range_.apply(stamp, range_.write(*ops))
    assert outcome.version == stamp


def fill(range_, stamp, keys, value=b"v"):
    """Straight into the tables, which is quick, and is how other ranges' keys get there."""
    versions = Versions(range_.store.tables)
    for key in keys:
        versions.write(key, value, stamp, stamp)


def prepare(range_, stamp, *ops, is_external=False):
    """A transaction whose record is in another range."""
    span = range_.machine.span
    txn = Txn(id=stamp.to_bytes(24), anchor=b"elsewhere", age=stamp, is_external=is_external)
    participant = Participant(key=span.start, span=span.message())
    command = Prepare(
        txn=txn, participant=participant, write=Write(ops=ops), positions=range(len(ops))
    )
    (vote,) = range_.apply(stamp, command)
    assert vote.prepared_at == stamp
    return txn


def commit(range_, txn, version):
    range_.apply(0, Resolve(txn_id=txn.id, span=range_.machine.span.message(), version=version))


def raise_horizon(range_, horizon):
    range_.machine.apply(Batch(history_horizon=horizon))


def collect(range_, horizon):
    raise_horizon(range_, horizon)
    sweep = Sweep.of_history(range_.store.tables)
    while sweep.advance(END_OF_TIME, lambda _: horizon):
        pass


def contents(range_):
    tables = vars(range_.store.tables).items()
    return [(name, *row) for name, table in tables for row in table.scan(b"", b"\xff")]


def failure_of(call, *arguments):
    """None if the call is not refused."""
    try:
        call(*arguments)
    except Refused as refusal:
        return refusal.failure
    return None


@contextmanager
def work_in(range_):
    """Counts the rows that are read and written meanwhile, under names like "read latest"."""
    work, tables = Counter(), range_.store.tables

    def counted(name, call):
        return lambda *arguments: work.update([name]) or call(*arguments)

    def scanned(name, scan):
        return lambda *arguments: (work.update([name]) or row for row in scan(*arguments))

    with pytest.MonkeyPatch.context() as patch:
        for name in TABLES:
            table = getattr(tables, name)
            patch.setattr(table, "get", counted(f"read {name}", table.get))
            patch.setattr(table, "scan", scanned(f"read {name}", table.scan))
            patch.setattr(table, "put", counted(f"write {name}", table.put))
            patch.setattr(table, "delete", counted(f"write {name}", table.delete))
        yield work
