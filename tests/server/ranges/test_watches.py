"""How a leader serves a change feed: up to where, and how it waits for the first change."""

import pytest

from kvstore.server.peers.router import NotLeader
from kvstore.v1.peer_pb2 import Changes, ReadChanges
from tests.server.ranges.group import is_waiting, now, prepare, put, resolve, settle, soon, story
from txn import feed
from txn.errors import Refused
from txn.feed import moment_after
from txn.spans import Span

WATCHED = Span(b"ua", b"ux").message()


def changes(node, after, seconds=9, **fields):
    request = ReadChanges(span=WATCHED, start=moment_after(after), **fields)
    return node.read(request, seconds=seconds)


def count_looks(monkeypatch):
    looks, read = [], feed.read
    monkeypatch.setattr(feed, "read", lambda *a, **k: looks.append(now()) or read(*a, **k))
    return looks


@story()
async def test_changes_that_are_closed_are_read_without_asking_a_quorum(group):
    node = group[1]
    await node.submit(prepare("outside the span", put(b"uz")))
    version = (await node.submit(put(b"ua"))).version
    group.is_cut_off = {1}
    page = await soon(changes(node, version - 1, until=version))
    assert ([change.key for change in page.changes], page.end) == ([b"ua"], moment_after(version))
    assert await is_waiting(changes(node, version - 1, until=version + 1))


@story(voters=1)
async def test_a_lock_that_stays_holds_back_only_what_comes_after_it(group):
    node, start = group[1], group[1].clock.now()
    await node.submit(put(b"ua"))
    held_at = (await node.submit(prepare("t", put(b"ub")))).prepared_at
    until = (await node.submit(put(b"uc"))).version
    for seconds, waited in (9, 0.05), (0.02, 0.02):
        began = now()
        page = await changes(node, start, seconds, until=until)
        assert now() - began == pytest.approx(waited, abs=0.002)
        assert [change.key for change in page.changes] == [b"ua"]
        assert page.end == moment_after(held_at - 1)
    with pytest.raises(Refused, match="holds a lock"):
        await changes(node, held_at - 1, until=until)


@story(voters=1)
async def test_a_watch_starts_when_it_is_asked_to_or_below_a_prepared_xa_transaction(group):
    node, asked = group[1], group[1].clock.now()
    held_at = (await node.submit(prepare("t", put(b"ub"), is_external=True))).prepared_at
    for until, start in (asked, asked), (held_at + 5, held_at - 1):
        answer = await soon(changes(node, until, until=until, find_start=True))
        assert answer == Changes(end=moment_after(start))


@story(voters=1)
async def test_a_wait_ends_with_the_first_change_in_its_span_and_leaves_it_unread(group):
    node = group[1]
    waiting = changes(node, node.clock.now())
    await node.submit(put(b"uz"))
    assert await is_waiting(waiting)
    version = (await node.submit(put(b"ub"))).version
    assert await soon(waiting) == Changes(end=version.to_bytes(8) + b"ub", more=True)


@story(voters=1)
async def test_a_wait_that_ends_behind_a_lock_does_not_move_past_it(group):
    node, start = group[1], group[1].clock.now()
    held_at = (await node.submit(prepare("t", put(b"ub")))).prepared_at
    await node.submit(put(b"uc"))
    assert await soon(changes(node, start)) == Changes(end=moment_after(held_at - 1), more=True)
    await node.submit(resolve("t", held_at))
    assert (await soon(changes(node, held_at - 1))).end == held_at.to_bytes(8) + b"ub"


@story(voters=1)
async def test_a_quiet_wait_costs_nothing_and_ends_on_time_as_far_as_is_closed(group, monkeypatch):
    node, looks, began = group[1], count_looks(monkeypatch), now()
    group.start_ticking()
    node.run(node.closed.run())
    answer = await changes(node, node.clock.now(), seconds=2.2)
    assert now() - began == pytest.approx(2.2, abs=0.002) and len(looks) == 2
    assert answer == Changes(end=moment_after(node.closed.of(node.replica)))
    ahead = node.clock.now()
    assert await changes(node, ahead, seconds=0) == Changes(end=moment_after(ahead))


@story(voters=1)
async def test_a_wait_in_a_busy_range_looks_every_few_entries_and_misses_none(group, monkeypatch):
    node, looks = group[1], count_looks(monkeypatch)
    node.disk.sync_seconds = 0.0001
    waiting = changes(node, node.clock.now())
    for _ in range(30):
        await node.submit(put(b"uz"))
    await node.submit(put(b"ub"))
    assert (await soon(waiting)).more and len(looks) <= 5


@story(voters=1)
async def test_a_wait_ends_with_the_term(group):
    waiting = changes(group[1], group[1].clock.now())
    await settle()
    group[1].replica.step_down()
    with pytest.raises(NotLeader):
        await soon(waiting)
