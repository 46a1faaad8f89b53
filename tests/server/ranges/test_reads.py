"""What a read of one range waits for, and what it then sees."""

import asyncio

import pytest

from kvstore.server.peers.router import NotLeader
from kvstore.v1.kv_pb2 import (
    GetEachRequest,
    GetRequest,
    GetResponse,
    HistoryRequest,
    RecheckRequest,
    ScanRequest,
    ScanResponse,
    Uncertainty,
)
from kvstore.v1.peer_pb2 import ReadChanges
from tests.server.ranges.group import is_waiting, prepare, put, resolve, settle, soon, story
from txn import feed
from txn.clock import SECOND
from txn.errors import Refused
from txn.spans import Span
from txn.v1.data_pb2 import Entry, Failure, Reads

USERS = Span(b"u", b"v").message()

NEWEST = {
    "get": lambda at: GetRequest(keys=[b"ua"]),
    "get each": lambda at: GetEachRequest(keys=[b"ua"]),
    "history": lambda at: HistoryRequest(),
}
AT_A_VERSION = {
    "get at": lambda at: GetRequest(keys=[b"ua"], at=at),
    "scan": lambda at: ScanRequest(span=USERS, at=at),
    "history at": lambda at: HistoryRequest(at=at),
    "recheck": lambda at: RecheckRequest(reads=Reads(version=at, keys=[b"ua"]), at=at),
    "changes": lambda at: ReadChanges(span=USERS, start=feed.moment_after(at - 1), until=at),
    "watch start": lambda at: ReadChanges(span=USERS, until=at, find_start=True),
}
ALL = NEWEST | AT_A_VERSION


def each_of(kinds):
    return pytest.mark.parametrize("request_at", kinds.values(), ids=kinds)


def uncertain_get(at, limit, observed, **fields):
    clocks = [Uncertainty.Observation(node=node, clock=clock) for node, clock in observed]
    uncertainty = Uncertainty(limit=limit, observed=clocks)
    return GetRequest(keys=[b"ua"], at=at, uncertainty=uncertainty, **fields)


@each_of(ALL)
@story()
async def test_a_leader_that_is_cut_off_serves_no_read(group, request_at):
    group.is_cut_off = {1}
    reading = group[1].read(request_at(group[1].clock.now()), b"ua")
    assert await is_waiting(reading)
    group[1].replica.step_down()
    with pytest.raises(NotLeader):
        await reading


@each_of(AT_A_VERSION)
@story()
async def test_no_write_lands_below_a_read_not_even_at_the_next_leader(group, request_at):
    at = group[1].clock.now() + SECOND
    await group[1].read(request_at(at), b"ua")
    assert min(node.clock.now() for node in group.values()) >= at
    assert (await group[1].submit(put(b"ua"))).version > at


@each_of(ALL)
@story()
async def test_only_a_read_at_a_version_waits_for_a_write_in_flight(group, request_at):
    group.lose_appends()
    group[1].submit(put(b"ua"))
    await settle()
    reading = group[1].read(request_at(group[1].clock.now()), b"ua")
    assert await is_waiting(reading) == (request_at in AT_A_VERSION.values())
    await soon(group[1].read(GetRequest(keys=[b"ub"], at=group[1].clock.now())))
    await group.heal()
    await soon(reading)


@each_of({kind: ALL[kind] for kind in ALL if kind != "get each"})
@story(voters=1)
async def test_a_read_waits_for_a_prepared_write(group, request_at):
    node = group[1]
    vote = await node.submit(prepare("t", put(b"ua")))
    reading = node.read(request_at(vote.prepared_at), b"ua")
    assert await is_waiting(reading)
    await node.submit(resolve("t"))
    await soon(reading)


@each_of(ALL)
@story(voters=1)
async def test_a_read_first_has_the_keys_deleted_that_are_due(group, request_at):
    node = group[1]
    await node.submit(put(b"ua", expires_at=(due := node.clock.now() + SECOND)))
    await asyncio.sleep(1)
    await soon(node.read(request_at(due), b"ua"))
    assert node.replica.machine.versions.current(b"ua") is None


@each_of({kind: ALL[kind] for kind in ("get at", "history at")})
@story(voters=1)
async def test_a_read_from_before_an_expiry_makes_no_entry(group, request_at):
    node = group[1]
    await node.submit(put(b"ua", expires_at=(due := node.clock.now() + SECOND)))
    await asyncio.sleep(1)
    start = node.last_index
    assert (await node.read(request_at(due - 1), b"ua")).entries[0].expires_at == due
    assert node.last_index == start


@each_of(AT_A_VERSION)
@story(voters=1, history=10, feed_hold=0)
async def test_a_version_can_be_read_for_exactly_as_long_as_history_says(group, request_at):
    oldest = group[1].stop_clock() - 10 * SECOND
    await group[1].read(request_at(oldest), b"ua")
    with pytest.raises(Refused) as refusal:
        await group[1].read(request_at(oldest - 1), b"ua")
    assert refusal.value.failure.code == Failure.HISTORY_EXPIRED


@story(voters=1)
async def test_gets_and_histories_give_the_keys_as_the_client_knows_them(group):
    node = group[1]
    versions = [(await node.submit(put(b"ua", value=value))).version for value in (b"1", b"2")]
    old, new = (Entry(key=b"a", value=b"%d" % (n + 1), version=versions[n]) for n in (0, 1))
    assert await node.read(GetRequest(keys=[b"ua"])) == GetResponse(entries=[new])
    get = GetRequest(keys=[b"ua", b"ub"], at=old.version)
    assert await node.read(get) == GetResponse(entries=[old], version=old.version)
    assert (await node.read(HistoryRequest(), b"ua")).entries == [new, old]
    assert (await node.read(HistoryRequest(at=old.version), b"ua")).entries == [old]
    each = await node.read(GetEachRequest(keys=[b"ub", b"ua"]))
    assert (each.values, each.versions) == ([b"", b"2"], [0, new.version])


@story(voters=1)
async def test_a_scan_gives_columns_and_says_what_it_has_not_reached(group):
    node, due = group[1], group[1].clock.now() + 9 * SECOND
    at = (await node.submit(put(b"ua", b"ub", expires_at=due))).version
    page = await node.read(ScanRequest(span=USERS, at=at, limit=1))
    columns = {"keys": [b"a"], "values": [b"v"], "versions": [at], "expiries": [due]}
    assert page == ScanResponse(version=at, columns=columns, rest={"start": b"a\0"})
    assert await node.read(ScanRequest(span=USERS, at=at - 1)) == ScanResponse(version=at - 1)


@story(voters=1)
async def test_a_recheck_fails_if_what_was_read_has_changed(group):
    at = (await group[1].submit(put(b"ua"))).version
    with pytest.raises(Refused) as refusal:
        await group[1].read(RecheckRequest(reads=Reads(version=at - 1, keys=[b"ua"]), at=at))
    assert refusal.value.failure.code == Failure.CONFLICT


@story(voters=1)
async def test_the_keys_that_are_read_count_as_load(group):
    node, keys = group[1], [b"ua", b"ub"]
    at = node.clock.now()
    for request in GetRequest(keys=keys, at=at), GetEachRequest(keys=keys), ALL["scan"](at):
        await node.read(request)
    node.leadership.range_load.close_period(1)
    assert node.leadership.range_load.keys_per_second == 5


@story(voters=1)
async def test_a_read_moves_up_to_an_uncertain_version_and_notes_the_leaders_clock(group):
    node = group[1]
    at = node.stop_clock()
    version = (await node.submit(put(b"ua"))).version
    response = await node.read(uncertain_get(at, at + SECOND, [(2, at)]))
    assert (response.version, len(response.entries)) == (version, 1)
    assert response.uncertainty.observed == [Uncertainty.Observation(node=1, clock=version)]
    assert node.metrics.uncertainty_restarts == 1

    hurried = await node.read(uncertain_get(at, at + SECOND, [], hurried=True))
    assert (hurried.version, hurried.unread) == (at, [b"a"])


@story()
async def test_a_clock_seen_earlier_rules_out_later_writes_unless_another_node_led_then(group):
    at = group[1].clock.now()
    version = (await group[1].submit(put(b"ua"))).version
    request = uncertain_get(at, at + SECOND, [(1, version), (1, at), (2, at)])
    assert await group[1].read(request) == GetResponse(version=at)
    group[1].leadership.leader.hand_over(2)
    group[1].replica.wake()
    await settle()
    assert (await group[2].read(request)).version == version


@story(spares=1, history=10, feed_hold=0)
async def test_any_replica_serves_what_is_closed_and_kept_without_a_message(group):
    follower, spare = group[2], group[4]
    at = (await group[1].submit(put(b"ua"))).version
    await group[1].split(b"um")
    await group.tick(4)
    closed, group.sent = follower.replica.machine.clock, []
    assert [node.reads.closed_here(b"ua") for node in (follower, spare)] == [closed, 0]

    def read(node, at, start=b"u", keys=(b"ua",)):
        scan = ScanRequest(span=Span(start, b"v").message(), at=at)
        return node.reads.get_here([*keys], at), node.reads.scan_here(b"u", scan)

    got, scanned = read(follower, closed)
    assert got == GetResponse(entries=[Entry(key=b"a", value=b"v", version=at)], version=closed)
    assert scanned.columns.keys == [b"a"] and group.sent == []
    assert read(follower, closed + 1) == read(follower, 0) == read(spare, at) == (None, None)
    assert read(follower, at, b"ux", [b"ua", b"uz"]) == (None, None)
    follower.replica.installing = True
    assert read(follower, at) == (None, None)
    follower.replica.installing = False
    await asyncio.sleep(10)
    with pytest.raises(Refused, match="older than the kept `history`"):
        read(follower, closed)
