"""What a node does with a snapshot as it arrives, and with one that never arrives whole."""

import asyncio

import pytest

from kvstore.net.streams import SNAPSHOT, Disconnected
from kvstore.storage.directory import DataDirectory
from kvstore.v1.peer_pb2 import SnapshotPiece
from kvstore.v1.stored_pb2 import SnapshotChunk
from tests.server.ranges.group import settle
from tests.server.ranges.transfers import (
    CLUSTER,
    alone,
    checkpoint_every_write,
    chunks_of,
    install,
    keys_in,
    rows_in,
    spans_of,
    state_of,
)


def pieces_of(state, keys, cluster_id=CLUSTER):
    """Two for the state, one to end it, one for each key, and a last one."""
    encoded = state.SerializeToString()
    start = SnapshotChunk(state=encoded[:9]), SnapshotChunk(state=encoded[9:]), SnapshotChunk()
    chunks = *start, *chunks_of(keys)
    return [SnapshotPiece(cluster_id=cluster_id, chunk=c).SerializeToString() for c in chunks]


def dial(group):
    async def open():
        return group.network.open(1, SNAPSHOT)

    return group[1].run(open())


async def offer(stream, pieces):
    """Returns how many were acknowledged."""
    for number, piece in enumerate(pieces):
        try:
            await stream.send(piece)
            await stream.receive()
        except Disconnected:
            return number
    await settle()
    return len(pieces)


@alone
async def test_each_piece_is_acknowledged_and_the_replica_appears_only_after_the_last(group):
    node, stream, pieces = group[1], await dial(group), pieces_of(state_of(1, "az"), "ab")
    assert await offer(stream, pieces[:-1]) == 5
    assert (spans_of(node), keys_in(node.state)) == ({}, "")
    assert await offer(stream, pieces[-1:]) == 1
    assert (spans_of(node), keys_in(node.state)) == ({1: "az"}, "ab")
    assert rows_in(node.state, "staged") == []


@alone
async def test_a_snapshot_that_is_not_wanted_is_turned_away_before_its_rows(group):
    await install(group[1], state_of(1, "az"))
    assert await offer(await dial(group), pieces_of(state_of(1, "az"), "ab")) == 2


@alone
async def test_a_snapshot_from_another_cluster_is_turned_away_at_once(group):
    assert await offer(await dial(group), pieces_of(state_of(1, "az"), "a", b"another")) == 0


@alone
async def test_a_snapshot_that_is_turned_away_still_shows_what_was_merged_away(group):
    node, pieces = group[1], pieces_of(state_of(1, "ap", 2), "ag")
    await install(node, state_of(2, "fp"), "f")
    node.run(node.lifecycle.run())
    assert await offer(await dial(group), pieces) == 2
    await asyncio.sleep(0.6)
    await offer(await dial(group), pieces)
    assert (spans_of(node), keys_in(node.state)) == ({1: "ap"}, "ag")


@alone
async def test_a_second_snapshot_is_turned_away_and_does_not_disturb_the_first(group):
    first, second = pieces_of(state_of(1, "af"), "ab"), pieces_of(state_of(2, "fp"), "f")
    stream = await dial(group)
    await offer(stream, first[:4])
    assert await offer(await dial(group), second) == 0
    await offer(stream, first[4:])
    await offer(await dial(group), second)
    assert keys_in(group[1].state) == "abf"


@pytest.mark.parametrize("ending", ["closed", "silent", "garbled"])
@alone
async def test_a_snapshot_that_breaks_off_leaves_nothing_behind_and_the_way_free(group, ending):
    node, stream = group[1], await dial(group)
    await offer(stream, pieces_of(state_of(1, "az"), "abc")[:-1])
    if ending == "closed":
        stream.close()
    elif ending == "garbled":
        await stream.send(b"\xff")
    else:
        await asyncio.sleep(19.9)
        assert len(rows_in(node.state, "staged")) == 3
    await asyncio.sleep(0.1)
    assert (spans_of(node), rows_in(node.state, "staged")) == ({}, [])
    await offer(await dial(group), pieces_of(state_of(1, "az"), "x"))
    assert keys_in(node.state) == "x"


@alone
async def test_what_arrives_goes_to_disk_instead_of_gathering_in_memory(group, monkeypatch):
    node = group[1]
    checkpoint_every_write(node, monkeypatch)
    await offer(await dial(group), pieces_of(state_of(1, "az"), "abc")[:-1])
    assert len(rows_in(DataDirectory(node.disk).state, "staged")) == 3
