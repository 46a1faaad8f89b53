"""Keys, tables and versions against plain models, with arbitrary bytes."""

import asyncio
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from kvstore.client import arguments
from kvstore.protocol import keyspace
from kvstore.storage import state
from kvstore.storage.lmdb_disk import LmdbDisk
from kvstore.text import escape, unescape
from txn.locks import Footprint, Holder, LockTable
from txn.spans import Span
from txn.store.mvcc import Versions

awkward = st.lists(st.sampled_from([b"\x00", b"\x01", b"u", b"v", b"\xfe", b"\xff"]), max_size=3)
bounds = awkward.map(b"".join) | st.binary(max_size=4)
keys = bounds.filter(bool) | st.sampled_from([b"\xff" * 1024, b"\x00" * 1024])
values = st.none() | st.binary(max_size=8) | st.sampled_from([b"x" * 1024, b"y" * 1025])


@given(keys, bounds, st.none() | bounds, st.none() | bounds)
@settings(max_examples=1000)
def test_a_span_holds_exactly_the_keys_that_were_asked_for(key, prefix, start, end):
    wanted = key.startswith(prefix) and key >= (start or b"") and (end is None or key < end)
    span = arguments.span(prefix, start, end)
    assert wanted == (span is not None and keyspace.inner_span(*span).holds(keyspace.USER + key))


@given(bounds, bounds)
def test_no_users_span_reaches_another_key_space(start, end):
    inner = keyspace.inner_span(start, end)
    assert keyspace.USER_SPAN.covers(inner)
    assert keyspace.outer_span(inner) == (start, end)


@given(st.binary() | st.text().map(str.encode))
def test_escaping_is_printable_and_reversible(data):
    assert escape(data).isprintable() and unescape(escape(data).encode()) == data


letters = st.sampled_from([b"a", b"b", b"c", b"d", b"e"])
spans = st.lists(st.builds(Span, letters, letters).filter(lambda s: not s.is_empty), max_size=2)
footprints = st.builds(
    Footprint, st.lists(letters, max_size=2), st.lists(letters, max_size=2), spans, spans
)


@given(footprints, footprints)
@settings(max_examples=500)
def test_two_footprints_conflict_when_one_writes_what_the_other_touches(held, wanted):
    def expand(keys, spans):
        return {*keys, *(bytes([k]) for k in b"abcde" for span in spans if span.holds(bytes([k])))}

    writes = [expand(f.writes, f.write_spans) for f in (held, wanted)]
    reads = [expand(f.reads, f.read_spans) for f in (held, wanted)]
    table = LockTable()
    table.acquire(Holder(b"id", 0, held, Span(b"a", b"z")))
    expected = writes[0] & (writes[1] | reads[1]) or writes[1] & reads[0]
    assert any(table.conflicts(wanted)) == bool(expected)
    table.release(b"id")
    assert not any(table.conflicts(wanted))


class VersionsOnLmdb(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.model = {}  # by key: a list of (timestamp, value)
        self.now = 0
        self.open()

    def open(self):
        self.disk = LmdbDisk(Path(self.folder.name))
        self.disk.is_full = lambda: False  # spares writing the ballast hundreds of times
        self.store = state.StateStore(self.disk.open("state.mdb", state.TABLES))
        self.versions = Versions(self.store.tables)

    def teardown(self):
        self.disk.close()
        self.folder.cleanup()

    def expected(self, key, at):
        return next((v for t, v in reversed(self.model.get(key, [])) if t <= at), None)

    @rule(
        key=keys, new=st.lists(values, min_size=1, max_size=3), repeats=st.sampled_from([1, 1, 100])
    )
    def write(self, key, new, repeats):
        for value in new * repeats:
            self.now += 1
            self.versions.write(keyspace.USER + key, value, self.now, self.now)
            self.model.setdefault(key, []).append((self.now, value))

    @rule()
    def begin_a_checkpoint_that_fails(self):
        for name in state.TABLES:
            self.store[name].freeze()

    @rule(reopen=st.booleans())
    def checkpoint(self, reopen):
        asyncio.run(self.store.checkpoint())
        if reopen:
            self.disk.close()
            self.open()

    @rule(start=bounds, end=bounds, reverse=st.booleans(), back=st.floats(0, 1))
    def scan(self, start, end, reverse, back):
        at, span, found = round(self.now * back), keyspace.inner_span(start, end), []
        for key, newest in self.versions.scan(span, reverse):
            assert newest == self.versions.newest(key)
            found.append(
                (key[1:], self.versions.value(key, self.versions.rewind(key, newest, at)[0]))
            )
        inside = sorted((k for k in self.model if span.holds(keyspace.USER + k)), reverse=reverse)
        expected = [(key, self.expected(key, at)) for key in inside]
        assert [row for row in found if row[1] is not None] == [
            row for row in expected if row[1] is not None
        ]


TestVersionsOnLmdb = VersionsOnLmdb.TestCase
TestVersionsOnLmdb.settings = settings(max_examples=80, stateful_step_count=25)
