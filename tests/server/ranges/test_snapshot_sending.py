"""When a replica sends a snapshot, in what pieces, how fast, and when it gives up."""

import asyncio
from contextlib import suppress

import pytest

from kvstore.net.streams import Disconnected
from kvstore.v1.peer_pb2 import SnapshotPiece
from kvstore.v1.stored_pb2 import ReplicaState
from tests.server.ranges.group import now, prepare, put, resolve, until
from tests.server.ranges.transfers import install, keys_in, listen, rows_in, state_of, story

PAUSE = 0.3
"""Seconds before another attempt."""


class Recipient:
    """Stands in for a node's receiver, and notes all that comes."""

    def __init__(self, group, id, answers=1000, install_seconds=0):
        self._answers, self._install_seconds = answers, install_seconds
        self.opened_at, self.chunks, self.bytes = [], [], 0
        listen(group, group[id], self._serve)

    async def _serve(self, stream):
        self.opened_at.append(now())
        with suppress(Disconnected):
            while True:
                data = await stream.receive()
                self.bytes += len(data)
                self.chunks.append(SnapshotPiece.FromString(data).chunk)
                if len(self.chunks) <= self._answers:
                    await stream.send(b"")
                    if self.chunks[-1].last:
                        return await asyncio.sleep(self._install_seconds)

    @property
    def is_complete(self):
        return any(chunk.last for chunk in self.chunks)

    @property
    def rows_per_chunk(self):
        return [len(chunk.rows) for chunk in self.chunks if not chunk.state][1:]


async def seconds_until_sent(replica):
    began = now()
    await until(lambda: not replica.sending, 50)
    return pytest.approx(now() - began, abs=0.03)


async def send(node, to, range_id=0, missing=False):
    replica = node.replicas[range_id]
    node.sender.send(replica, to, missing=missing)
    return await seconds_until_sent(replica)


async def hear_missing(node, id):
    node.sender.on_missing(0, id)
    return await seconds_until_sent(node.replica)


@story(spares=1)
async def test_a_new_learner_gets_every_row_and_lock_at_once_and_then_follows_the_log(
    group, monkeypatch
):
    monkeypatch.setattr("kvstore.server.ranges.snapshots._CHUNK_BYTES", 100)
    leader, learner = group[1], group[4]
    await leader.submit(put(b"a", b"b", expires_at=2 * leader.clock.now()))
    await leader.submit(put(b"a", value=bytes(2000)))
    held_at = (await leader.submit(prepare("t", put(b"c", value=bytes(300))))).prepared_at
    await leader.reshape(learners=[4])
    await hear_missing(leader, 4)
    assert learner.replica.machine.save() == leader.replica.machine.save()
    for table in "latest", "history", "blobs", "memory", "expiries":
        assert rows_in(learner.state, table) == rows_in(leader.state, table) != []
    await leader.submit(resolve("t", held_at))
    await group.tick(6)
    assert keys_in(learner.state) == "abc"


@story(log_retention=0)
async def test_a_follower_that_missed_the_start_of_the_log_goes_on_from_a_snapshot(group):
    leader = group[1]
    group.is_cut_off = group.is_down = {3}
    await leader.submit(put(b"a"))
    await leader.checkpoints.attempt()
    await group.heal()
    assert leader.snapshots_sent == [(0, 3)]

    group.is_indirect.add(3)
    await send(leader, 3)
    await group.tick(4)
    assert leader.snapshots_sent == [(0, 3)] * 2, "Raft asks again after a failure"

    group.is_indirect.clear()
    await send(leader, 3)
    await leader.submit(put(b"b"))
    await group.tick(4)
    assert (keys_in(group[3].state), len(leader.snapshots_sent)) == ("ab", 2)


@story(spares=1)
async def test_only_a_voter_that_lacks_the_range_is_first_given_time_to_apply_a_split(group):
    leader = group[1]
    await leader.reshape(learners=[4])
    voter, learner = Recipient(group, 3), Recipient(group, 4)
    assert await hear_missing(leader, 4) == 0.02 and learner.is_complete
    assert await send(leader, 3) == 0.02 and len(voter.opened_at) == 1
    group.is_cut_off = {3}
    await leader.submit(put(b"a"))
    for _ in range(20):
        leader.replica.wake()
        await group.tick()
    assert await hear_missing(leader, 3) == PAUSE + 0.02 and len(voter.opened_at) == 2


@story()
async def test_a_voter_that_has_answered_since_it_lacked_the_range_is_sent_nothing(group):
    recipient = Recipient(group, 3)
    await hear_missing(group[1], 3)
    assert recipient.opened_at == []


@story(spares=1)
async def test_nothing_is_due_to_a_node_that_is_no_member_or_for_a_range_that_is_not_here(group):
    group[1].sender.on_missing(0, 4)
    group[1].sender.on_missing(7, 2)
    assert group[1].replica.sending == {}


@story()
async def test_a_replica_that_does_not_lead_sends_only_what_is_lacking_while_nobody_leads(group):
    recipient = Recipient(group, 3)
    await hear_missing(group[2], 3)
    group[1].replica.step_down()
    await send(group[1], 3)
    assert recipient.opened_at == []
    await hear_missing(group[1], 3)
    assert recipient.is_complete


@story()
async def test_a_snapshot_is_called_off_if_either_end_leaves_the_range_while_it_waits(group):
    leader, recipients = group[1], [Recipient(group, 2), Recipient(group, 3)]
    replica = leader.replica
    leader.sender.on_missing(0, 3)
    await leader.reshape(replicas=[1, 2])
    await seconds_until_sent(replica)
    leader.sender.on_missing(0, 2)
    leader.replicas.remove(0, b"", 9)
    await seconds_until_sent(replica)
    assert [recipient.opened_at for recipient in recipients] == [[], []]


@story()
async def test_snapshots_go_one_by_one_each_once_and_each_after_the_last_is_installed(group):
    leader = group[1]
    first, second = Recipient(group, 2, install_seconds=5), Recipient(group, 3)
    for to in 2, 3, 2, 3:
        leader.sender.send(leader.replica, to)
    await asyncio.sleep(1)
    assert leader.replica.sending == {2: first.bytes, 3: 0}
    await asyncio.sleep(10)
    assert second.opened_at == [pytest.approx(first.opened_at[0] + 5, abs=0.03)]
    assert len(first.opened_at) == 1 and leader.replica.sending == {}


@story(snapshot_rate=1000)
async def test_a_snapshot_goes_at_the_configured_rate(group):
    await asyncio.sleep(5)
    await group[1].submit(put(b"a", value=bytes(2000)))
    recipient = Recipient(group, 2)
    assert await send(group[1], 2) == recipient.bytes / 1000


@story()
async def test_a_chunk_ends_with_the_row_that_fills_it(group, monkeypatch):
    await group[1].submit(put(b"a", b"b", b"c", b"d", value=bytes(500)))
    whole = Recipient(group, 2)
    await send(group[1], 2)
    assert whole.rows_per_chunk == [9]
    four_rows = sum(len(row.key) + len(row.value) for row in whole.chunks[-1].rows[:4])
    for limit, rows in (four_rows, [4, 4, 1]), (four_rows + 1, [5, 4]):
        monkeypatch.setattr("kvstore.server.ranges.snapshots._CHUNK_BYTES", limit)
        recipient = Recipient(group, 2)
        await send(group[1], 2)
        assert recipient.rows_per_chunk == rows


@story()
async def test_rows_of_other_ranges_are_left_out_but_count_towards_the_end_of_a_chunk(
    group, monkeypatch
):
    monkeypatch.setattr("kvstore.server.ranges.snapshots._CHUNK_ROWS", 3)
    for key in b"a", b"v", b"w", b"x", b"y", b"z":
        await group[1].submit(put(key))
    await group[1].split(b"m")
    recipient = Recipient(group, 2)
    await send(group[1], 2)
    assert recipient.rows_per_chunk == [3, 0, 0]


@story()
async def test_a_silent_recipient_has_twenty_seconds_from_when_it_is_connected(group):
    group.network.dial_seconds = 7
    recipient = Recipient(group, 2, answers=0)
    assert await send(group[1], 2) == 7 + 20 + PAUSE
    assert len(recipient.chunks) == 1


@pytest.mark.parametrize("trouble", ["is_indirect", "is_full"])
@story()
async def test_a_snapshot_is_soon_given_up_if_its_link_fails_or_its_recipient_fills(group, trouble):
    leader = group[1]
    Recipient(group, 2, answers=1)
    leader.sender.send(leader.replica, 2)
    await asyncio.sleep(0.05)
    getattr(group, trouble).add(2)
    assert await seconds_until_sent(leader.replica) == 0.05 + PAUSE


@story()
async def test_a_node_that_has_left_the_cluster_is_not_dialled(group):
    recipient = Recipient(group, 2)
    del group.links[2]
    await send(group[1], 2)
    assert recipient.opened_at == []


@pytest.mark.parametrize("row", [None, "dropped", "installing"])
@story(voters=0, spares=2, is_led=False)
async def test_nothing_is_sent_if_the_last_checkpoint_lacks_the_whole_replica(group, row):
    node, recipient, state = group[1], Recipient(group, 2), state_of(1, "az")
    if row is not None:
        node.state.put_replica(ReplicaState(range=state.range, **{row: True}))
        await node.checkpoints.attempt()
    node.state.put_replica(state)
    node.replicas.open(state)
    node.disk.nearly_full = True
    await send(node, 2, range_id=1, missing=True)
    assert recipient.chunks == []
    node.disk.nearly_full = False
    await send(node, 2, range_id=1, missing=True)
    assert recipient.is_complete


@story(voters=0, spares=2, is_led=False)
async def test_a_replica_can_pass_on_the_snapshot_that_it_has_just_installed(group):
    await install(group[1], state_of(1, "az"), "ab")
    await send(group[1], 2, range_id=1, missing=True)
    assert keys_in(group[2].state) == "ab"
