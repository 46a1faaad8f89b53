"""What is wrong with a real cluster is said alike by status, the dashboard and the metrics."""

import json
import shutil
import time
from contextlib import suppress

import pytest

import kvstore
from kvstore.cli.local.processes import write_config
from tests.harness.pages import get, samples_at
from tests.harness.processes import Cluster, eventually, kvctl

DAY_MS = 86_400_000


def problems(cluster, id=1):
    """Their kinds, or None while the three sources disagree, as they do between two looks."""
    status = kvctl("--endpoints", cluster.address(id), "--json", "status")
    found = json.loads(status.out)["problems"]
    assert (status.returncode == 0) == (found == [])
    samples = samples_at(cluster, id)
    kinds = {s.labels["kind"] for s in samples if s.name == "kvstore_problems" and s.value}
    (is_healthy,) = [s.value for s in samples if s.name == "kvstore_healthy"]
    on_dashboard = json.loads(get(cluster, id, "/overview.json")[1])["problems"]
    agree = kinds == {problem["kind"] for problem in found} and len(on_dashboard) == len(found)
    return kinds if agree and is_healthy == (not found) else None


def test_one_full_disk_shows_and_stops_no_write(new_cluster, small_disk):
    cluster = new_cluster(start=False, http=True)
    cluster.config.data_dir.mkdir()
    (small_disk / "node").mkdir()
    cluster.config.directory_of(1).symlink_to(small_disk / "node")
    try:
        cluster.start(cluster.ids)
        cluster.place(ann=1)
        with suppress(OSError):
            (small_disk / "filler").write_bytes(bytes(128 << 20))
        eventually(lambda: problems(cluster, 2) == {"disk_full", "under_replicated"})
        assert [cluster.connect().add(key, 1) for key in ("ann", "kim", "zoe")] == [1, 1, 1]
        assert cluster.leader_of("ann") != 1
        status = cluster.kvctl("status")
        assert status.out.splitlines()[1].split()[3] == "full"
        assert status.returncode == 1 and "the disk of node 1 is full" in status.err
        (small_disk / "filler").unlink()
        eventually(lambda: problems(cluster, 2) == set())
    finally:
        cluster.close()


@pytest.fixture
def with_one_clock(new_cluster, tmp_path):
    """Makes a cluster, and gives a function that sets the clocks of all its nodes."""

    def set_clocks(ms):
        (tmp_path / "draft").write_text(str(ms))
        (tmp_path / "draft").replace(tmp_path / "clock")

    def make(nodes):
        set_clocks(0)
        quirks = {id + 1: [f"--clock-file={tmp_path / 'clock'}"] for id in range(nodes)}
        return new_cluster(nodes, http=True, quirks=quirks), set_clocks

    return make


def test_a_jump_of_all_clocks_shows_and_does_no_harm(with_one_clock):
    cluster, set_clocks = with_one_clock(3)
    db = cluster.connect()
    set_clocks(DAY_MS)
    eventually(lambda: problems(cluster) == {"clock_jumped"})
    db.put("ann", "during")
    set_clocks(0)
    assert db.put("soon", "", ttl=0.1) < time.time_ns() + 10**9
    eventually(lambda: db.get("soon") is None and problems(cluster) == set())


def test_time_that_is_ahead_shows_and_has_a_way_back(with_one_clock, new_cluster, tmp_path):
    cluster, set_clocks = with_one_clock(1)
    cluster.connect().put("ann", "kept")
    set_clocks(-DAY_MS)  # as if it had been ahead for long, and were right now
    eventually(lambda: problems(cluster) == {"time_ahead"})
    eventually(lambda: "ahead of the wall clock" in cluster.log(1))
    (ahead,) = [s.value for s in samples_at(cluster, 1) if s.name == "kvstore_time_ahead_seconds"]
    assert 86_000 < ahead < 86_401
    assert cluster.kvctl("export", "-o", tmp_path / "saved.jsonl").returncode == 0
    fresh = new_cluster(1, quirks={1: [f"--clock-ms={-DAY_MS}"]})
    assert fresh.kvctl("import", tmp_path / "saved.jsonl").returncode == 0
    assert fresh.connect().get("ann") == b"kept"


@pytest.fixture
def stranger(tmp_path):
    """Starts a cluster of one, whose file names only the given address."""
    (tmp_path / "stranger").mkdir()
    cluster = Cluster(tmp_path / "stranger", nodes=1)

    def start(address, **settings):
        write_config(cluster.config_path, [address], **settings)
        cluster.reload()
        cluster.start([1])
        return cluster

    yield start
    cluster.close()


def test_no_write_goes_to_another_cluster_at_a_known_address(new_cluster, stranger, monkeypatch):
    cluster = new_cluster(http=True, name="orders")
    cluster.kill([3])
    other = stranger(cluster.address(3), name="trial")
    for n in range(1, 21):
        with cluster.connect(3, 2, 1) as db:
            assert [db.add(key, 1) for key in ("ann", "kim", "zoe")] == [n] * 3
    assert list(other.connect().scan()) == []
    eventually(lambda: "other_cluster" in (problems(cluster) or ()))

    tied = "--endpoints", f"{cluster.address(3)},{cluster.address(2)}"
    for command in ("get", "ann"), ("status",):
        refusal = kvctl(*tied, *command)
        assert refusal.returncode == 2 and "'orders'" in refusal.err and "'trial'" in refusal.err
    assert kvctl(*tied, "--cluster", "orders", "get", "ann").out == "20\n"
    monkeypatch.setenv("KVSTORE_CLUSTER", "orders")
    with kvstore.connect(tied[1]) as db:
        assert db.get("ann") == b"20"


def test_a_wiped_first_node_founds_a_cluster_that_nobody_uses_and_says_so(new_cluster, stranger):
    cluster = new_cluster(1)
    cluster.connect().put("old", "kept")
    for _ in range(2):
        cluster.add_node()
    cluster.kill([1])
    shutil.rmtree(cluster.config.directory_of(1))
    wiped = stranger(cluster.address(1))
    eventually(lambda: "has lost its data directory, stop it" in wiped.log(1))
    for ids in [(2, 3), (1, 2, 3)] * 5:
        with cluster.connect(*ids) as db:
            assert db.get("old") == b"kept" and db.put("new", "")
    assert wiped.connect().get("new") is None
    assert wiped.kvctl("status").returncode == 1
