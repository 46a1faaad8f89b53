"""Real nodes with full disks, damaged files, wrong clocks and unruly clients."""

import queue
import threading
from contextlib import suppress
from random import Random

import grpc
import lmdb
import pytest

import kvstore
from kvstore.net import streams
from kvstore.storage.checksum import seal
from kvstore.v1.kv_pb2 import BatchRequest, BatchResponse, GetRequest, Request
from tests.harness import chaos
from tests.harness.processes import Cluster, eventually, kvctl
from tests.harness.unary import Unary
from txn.v1.data_pb2 import Failure, Op, Write


@pytest.mark.parametrize("filled_by", ["the store", "another file"])
def test_a_full_disk_refuses_writes_serves_reads_and_recovers(small_disk, filled_by):
    cluster, filler = Cluster(small_disk / "cluster"), small_disk / "filler"
    try:
        cluster.start(cluster.ids)
        db, written = cluster.connect(), []
        db.put("ann", "before")
        with suppress(OSError):
            filler.write_bytes(bytes((70 if filled_by == "the store" else 128) << 20))
        with pytest.raises(kvstore.StorageFull, match="is full; make room"):
            for n in range(10_000):
                written.append(db.put(f"ann/{n}", bytes(50_000)))
        assert db.get("ann") == b"before"

        cluster.kill(cluster.ids)
        cluster.start(cluster.ids)
        assert sorted(entry.version for entry in db.scan("ann/")) == written
        filler.unlink()
        eventually(lambda: cluster.kvctl("put", "ann", "after").returncode == 0)
        assert sorted(entry.version for entry in db.scan("ann/")) == written
    finally:
        cluster.close()


def test_a_reserve_that_a_kill_left_short_is_refilled(tmp_path):
    kvstore.open(tmp_path).close()
    (tmp_path / "ballast").write_bytes(b"")
    kvstore.open(tmp_path).close()
    assert (tmp_path / "ballast").stat().st_size == 8 << 20


def stop_with_a_checkpoint(cluster):
    cluster.connect().put("ann", "precious")
    eventually(lambda: cluster.kvctl("verify").returncode == 0)
    cluster.stop([1])


@pytest.mark.parametrize("file", ["log.mdb", "state.mdb"])
def test_a_flipped_bit_on_disk_stops_the_node_and_is_never_served(new_cluster, file):
    cluster = new_cluster()
    stop_with_a_checkpoint(cluster)
    path = cluster.config.directory_of(1) / file
    path.write_bytes(path.read_bytes().replace(b"precious", b"preciouS"))
    cluster.spawn(1)

    def read_through_node_1():
        cluster.kvctl("--timeout", "1", "transfer", "ann", "--to", 1)
        assert cluster.connect().get("ann") == b"precious"
        return cluster.pid(1) is None

    eventually(read_through_node_1)
    assert "Error: the data directory is damaged" in cluster.log(1)


def test_verify_finds_a_replica_that_differs(new_cluster):
    cluster = new_cluster()
    stop_with_a_checkpoint(cluster)
    assert "incomplete" in cluster.kvctl("verify").out
    path = str(cluster.config.directory_of(1) / "state.mdb")
    with lmdb.open(path, subdir=False, max_dbs=9) as env, env.begin(write=True) as txn:
        latest = env.open_db(b"latest", txn)
        record = txn.get(b"uann", db=latest)[:-4]
        txn.put(*seal(b"uann", record.replace(b"precious", b"spurious")), db=latest)
    cluster.start([1])
    done = cluster.kvctl("verify")
    assert done.returncode == 1
    assert [line.split()[1] for line in done.out.splitlines()[1:]] == ["different"] + 3 * ["same"]


def test_a_node_with_a_wrong_clock_stops_and_says_why(new_cluster):
    cluster = new_cluster()
    cluster.kill([3])
    cluster.quirks[3] = ["--clock-ms=5000"]
    with pytest.raises(kvstore.NodeError, match=r"clock is \d+ ms or more from most of its peers"):
        cluster.start([3])
    del cluster.quirks[3]
    cluster.start([3])
    assert kvctl("--endpoints", cluster.address(3), "put", "k", "v").returncode == 0


def test_a_client_that_floods_and_never_reads_hurts_nobody(new_cluster):
    cluster = new_cluster(1)
    db = cluster.connect()
    db.put("big", bytes(1 << 20))
    batch = BatchRequest(
        requests=[Request(get=GetRequest(keys=[b"big"]))] * 5000
    ).SerializeToString()
    sent, stop = [], threading.Event()

    def flood():
        while not stop.is_set() and len(sent) < 10_000:
            sent.append(None)
            yield batch

    with Unary(cluster.address(1)).channel as channel:
        call = channel.stream_stream(streams.BATCH)(flood())
        eventually(lambda: len(sent) > 3)
        assert [db.add("n", 1) for _ in range(500)] == list(range(1, 501))
        assert len(sent) < 10_000  # it has been made to wait
        assert cluster.heap(1) < 200 << 20
        stop.set()
        call.cancel()


def fill(message, random):
    """Give a message random content, with a taste for edge values."""
    for field in message.DESCRIPTOR.fields:
        for _ in range(random.choice([0, 1, 1, 2]) if field.is_repeated else random.random() < 0.5):
            target = getattr(message, field.name)
            if field.message_type:
                fill(target.add() if field.is_repeated else target, random)
                continue
            value = random.choice(
                _EDGE_VALUES[field.cpp_type if field.type != field.TYPE_BYTES else 0]
            )
            target.append(value) if field.is_repeated else setattr(message, field.name, value)
    return message


_EDGE_VALUES = {  # by protobuf's C++ type; 0 stands for bytes
    0: [b"", b"a", b"n", b"z", b"1", b"\x00", b"\xff" * 16, b"k" * 1025, b"k" * 1026],
    3: [0, 1, 2, 2**32 - 1],
    4: [0, 1, 2**63 - 1, 2**64 - 1],
    7: [False, True],
    8: [0, 1, 2, 3, 99],
    9: ["", "1", "-1", "x", "9" * 200],
}


def test_malformed_requests_never_stop_a_node(new_cluster):
    cluster, random = new_cluster(), Random(0)
    node, outgoing = Unary(cluster.address(1)), queue.Queue()
    responses = node.channel.stream_stream(streams.BATCH, None, BatchResponse.FromString)(
        iter(outgoing.get, None)
    )
    requests = [fill(Request(), random) for _ in range(4000)]
    for request in requests[::2]:
        if request.HasField("commit"):  # so that some get past the first checks
            request.commit.issued_at, request.commit.nonce, request.commit.strict = 0, b"", False
            request.commit.ClearField(random.choice(["ops", "bundle"]))
            request.commit.ClearField("reads")
    outgoing.put(BatchRequest(requests=requests).SerializeToString())
    kinds = []
    while len(kinds) < len(requests):
        kinds += [response.WhichOneof("kind") for response in next(responses).responses]
    outgoing.put(None)
    assert {"failure", "outcome", "get", "get_each", "scan", "history"} <= set(kinds)

    for garbage in b"\xff", random.randbytes(100), bytes(streams.MAX_MESSAGE_BYTES + 1):
        for call in node.get, node.commit:
            with pytest.raises(grpc.RpcError):
                call(garbage)
        for route in streams.BATCH, streams.TALK, streams.MEET, streams.SNAPSHOT:
            with suppress(grpc.RpcError):
                list(node.channel.stream_stream(route)(iter([garbage]), timeout=10))
    assert node.commit(Write(ops=[Op(key=b"alive", put=b"")])).failure == Failure()
    assert all(map(cluster.pid, cluster.ids)) and cluster.kvctl("verify").returncode == 0
    assert "Traceback" not in cluster.log(1)


def test_a_stream_that_ends_during_its_first_response_ends_cleanly(cluster):
    with Unary(cluster.address(1)).channel as channel:
        for _ in range(20):
            calls = [
                channel.stream_stream(streams.BATCH)(iter([b"\xff"]), timeout=5) for _ in range(10)
            ]
            for call in calls:
                list(call)
    assert "Traceback" not in cluster.log(1)


def test_a_short_chaos_run_finds_no_anomaly(tmp_path):
    counts = chaos.run(tmp_path, seconds=8, seed=1)
    assert counts["commits"] > 0 and counts["elections won"] > 3
    assert counts["operator: node add"] and counts["operator: merge"]
