import asyncio
import os
import subprocess
import sys
import time

import grpc
import pytest
from grpc import StatusCode

import kvstore
from kvstore import Put
from kvstore.server.requests.admission import Admission
from kvstore.v1.kv_pb2 import GetRequest, HistoryRequest, ScanRequest, WatchRequest
from tests.harness.processes import ROOT
from tests.harness.unary import Unary
from txn.v1.data_pb2 import Op, Reads, Span, Write

MIB = 1 << 20


@pytest.fixture
def node(cluster):
    return Unary(cluster.address(2))


def status_of(call, request):
    with pytest.raises(grpc.RpcError) as failure:
        call(request)
    return failure.value.code(), failure.value.details()


def test_a_client_made_from_the_proto_files_completes_a_transaction_at_a_follower(
    cluster, db, tmp_path
):
    db.atomic(Put("ann", "100"), Put("zoe", "100"))
    cluster.place(ann=1, max=2, zoe=3)
    protoc = ["-m", "grpc_tools.protoc", "-I", ROOT / "proto", "--include_imports"]
    options = [f"--descriptor_set_out={tmp_path}/kv.pb", "kvstore/v1/kv.proto"]
    subprocess.run([sys.executable, *protoc, *options], check=True)
    without_us = "import runpy,sys; sys.modules.update(kvstore=None, txn=None); del sys.argv[0];"
    run = [sys.executable, "-c", without_us + "runpy.run_path(sys.argv[0], run_name='__main__')"]
    example = [ROOT / "examples/plain_grpc.py", tmp_path / "kv.pb", cluster.address(2)]
    subprocess.run([*run, *example], check=True, timeout=60)
    assert db.get_many(["ann", "zoe"]) == [b"70", b"130"]


def test_a_conflict_is_aborted(node, db):
    stale = db.put("ann", "1")
    db.put("ann", "2")
    write = Write(ops=[Op(key=b"zoe", put=b"")], reads=Reads(version=stale, keys=[b"ann"]))
    assert status_of(node.commit, write)[0] is StatusCode.ABORTED


def test_a_write_with_an_identity_is_applied_once_at_whichever_nodes(cluster, db):
    ops = [Op(key=key, add=Op.Add(amount="1")) for key in (b"ann", b"zoe")]
    write = Write(ops=ops, issued_at=time.time_ns(), nonce=os.urandom(16))
    outcomes = [Unary(address).commit(write) for address in cluster.endpoints]
    assert outcomes == [Unary(cluster.address(1)).resolve(write)] * 3
    assert db.get_many(["ann", "zoe"]) == [b"1", b"1"]


def test_a_write_that_was_resolved_as_not_applied_never_is(node, db):
    write = Write(ops=[Op(key=b"k", put=b"")], issued_at=time.time_ns(), nonce=os.urandom(16))
    assert status_of(node.resolve, write)[0] is StatusCode.CANCELLED
    assert status_of(node.commit, write)[0] is StatusCode.CANCELLED
    assert db.get("k") is None


def test_scan_and_history_stream(node, db):
    db.atomic(*(Put(key, "1") for key in "aiq"))
    version = db.put("streamed", "2")
    pages = node.scan(ScanRequest(span=Span(start=b"b"), limit=2))
    assert [entry.key for page in pages for entry in page.entries] == [b"i", b"q"]
    (page,) = node.history(HistoryRequest(key=b"streamed"))
    assert [entry.version for entry in page.entries] == [version]


def watched(node, until, **request):
    """The responses that have changes, up to a version."""
    pages = []
    for page in (stream := node.watch(WatchRequest(**request))):
        pages += [page] if page.changes else []
        if page.through >= until:
            stream.cancel()
            return pages
    raise AssertionError("the watch has ended")


def test_a_watch_at_the_default_limit_follows_the_biggest_values(cluster, node, db):
    old, new = b"o" * 2 * MIB, b"n" * 2 * MIB
    after, until = db.put("big", old), db.put("big", new)
    (page,) = watched(node, until, after=after, omit_old=True)
    assert [(c.HasField("old"), c.new == new) for c in page.changes] == [(False, True)]
    roomy = Unary(cluster.address(2), ("grpc.max_receive_message_length", -1))
    (page,) = watched(roomy, until, after=after)
    assert [(c.old == old, c.new == new) for c in page.changes] == [(True, True)]


def test_a_watch_is_cut_to_the_default_limit_and_resumes_from_any_part(node, db):
    after = db.put("zoe", bytes(3 * MIB // 2))
    db.put("ann", bytes(400_000))
    until = db.atomic(Put("max", bytes(3 * MIB // 2)), Put("zoe", bytes(3 * MIB // 2)))
    until = until.version

    def keys(**start):
        pages = watched(node, until, **start)
        return pages, [[change.key for change in page.changes] for page in pages]

    pages, found = keys(after=after)
    assert found == [[b"ann"], [b"max"], [b"zoe"]]
    for number, page in enumerate(pages[:-1], 1):
        assert keys(after=page.through, resume_key=page.resume_key)[1] == found[number:]


def test_a_get_leaves_unread_what_would_pass_the_default_limit(node, db):
    values = {key: key[:1] * 2 * MIB for key in (b"ann", b"max", b"zoe")}
    for key, value in values.items():
        db.put(key, value)
    request, found = GetRequest(keys=[*values]), {}
    while request.keys:
        response = node.get(request)
        found |= {entry.key: entry.value for entry in response.entries}
        request = GetRequest(keys=response.unread, at=response.version)
        db.delete_range("")
    assert [found.get(key) == value for key, value in values.items()] == [True] * 3


def test_the_history_of_a_long_key_is_cut_to_the_default_limit(cluster, node):
    async def write():
        async with kvstore.aio.connect(cluster.endpoints, timeout=60) as db:
            first = await db.put(key, bytes(2 * MIB))
            return [first, *await asyncio.gather(*(db.put(key, bytes(500)) for _ in range(1500)))]

    key = b"k" * 1024
    versions = sorted(asyncio.run(write()), reverse=True)
    pages = list(node.history(HistoryRequest(key=key)))
    assert [entry.version for page in pages for entry in page.entries] == versions
    assert next(node.history(HistoryRequest(key=key, at=pages[0].next))) == pages[1]


@pytest.mark.parametrize(
    ("ops", "cause"),
    [
        ([Op(key=b"k" * 1025, put=b"")], "1,024 bytes"),
        ([Op(key=b"k", put=bytes((2 << 20) + 1))], "2 MiB"),
        ([Op(key=b"%d" % n, put=b"") for n in range(10_001)], "10,000 writes"),
        ([Op(key=b"%d" % n, put=bytes(2 << 20)) for n in range(8)], "16 MiB"),
        ([Op(key=b"k", add=Op.Add(amount="one"))], "integer"),
        ([Op(key=b"k")], "no action"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_server_enforces_the_limits_too(node, ops, cause):
    code, details = status_of(node.commit, Write(ops=ops))
    assert code is StatusCode.INVALID_ARGUMENT and cause in details
    assert not node.get(GetRequest(keys=[b"k"])).entries


def test_a_call_that_is_abandoned_while_it_waits_for_admission_leaves_nothing_behind():
    async def main():
        admission = Admission()
        await admission.enter(1, 1 << 30)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(admission.enter(5, 100), 0.01)
        admission.leave(1, 1 << 30)
        return admission.weight, admission.waiting_bytes

    assert asyncio.run(main()) == (0, 0)
