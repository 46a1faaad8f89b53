"""The last release, installed from git, beside this one."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kvstore import Add, InvalidRequest, NodeError, Unavailable
from kvstore.storage import directory
from tests.harness.processes import ROOT, Cluster, eventually
from tests.release import every_kind

LAST_RELEASE = "8cb33fa"


@pytest.fixture(scope="module")
def old_release(tmp_path_factory):
    """A folder for PYTHONPATH. The libraries that it needs are this release's."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"this needs a clone with its history: {archive.stderr}"
    subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
    options = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return target


class MixedCluster(Cluster):
    def __init__(self, folder, old_release):
        super().__init__(folder, name="orders")
        self.old_python = ["env", f"PYTHONPATH={old_release}", sys.executable]
        self.old = set(self.ids)

    def command(self, id):
        python, *arguments = super().command(id)
        return [*(self.old_python if id in self.old else [python]), *arguments]

    def restart(self, id, *, old):
        self.stop([id])
        (self.old.add if old else self.old.discard)(id)
        self.start([id])

    def version(self):
        return max(1, self.admin().status().version)


@pytest.fixture
def mixed(old_release, tmp_path):
    cluster = MixedCluster(tmp_path / "cluster", old_release)
    yield cluster
    cluster.close()


@pytest.fixture
def old_program(mixed, tmp_path):
    mixed.start(mixed.ids)
    with subprocess.Popen(
        [*mixed.old_python, Path(__file__).with_name("old_program.py"), tmp_path / "backup"],
        env={**os.environ, "KVSTORE_ENDPOINTS": ",".join(mixed.endpoints)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as program:
        yield program
        program.send_signal(signal.SIGKILL)


def test_a_cluster_is_upgraded_one_node_at_a_time_under_an_old_clients_transfers(
    mixed, old_program, old_release, new_cluster, tmp_path
):
    facts, db, rounds = json.loads(old_program.stdout.readline()), mixed.connect(), []
    assert Path(facts["library"]).is_relative_to(old_release)

    def restart_and_serve(id, *, old):
        eventually(lambda: mixed.kvctl("status").returncode == 0)
        mixed.restart(id, old=old)
        mixed.place(bank=id, joint=id % 3 + 1)
        before = int(db.get("transfers") or 0)
        eventually(lambda: int(db.get("transfers") or 0) > before + 10)
        rounds.append(db.atomic(Add("counted", 1), Add("recounted", 1)).values)

    assert "does not report full disks" in mixed.kvctl("status").err
    restart_and_serve(1, old=False)
    assert "Version 2 waits for an upgrade of node 2, 3." in mixed.kvctl("status").out
    restart_and_serve(2, old=False)
    restart_and_serve(1, old=True)  # while one node is old, any other can go back
    restart_and_serve(3, old=False)
    assert mixed.version() == 1
    restart_and_serve(1, old=False)
    eventually(lambda: mixed.version() == directory.FORMAT)
    with pytest.raises(NodeError, match="is in format 2, and this kvstore reads format 1"):
        mixed.restart(2, old=True)
    mixed.restart(2, old=False)

    with pytest.raises(Unavailable), db.lock("bank", timeout=0.2):
        pass
    report = json.loads(old_program.communicate(timeout=120)[0])
    assert old_program.returncode == 0
    assert {key: int(db.get(key)) for key in report["balances"]} == report["balances"]
    assert report["watched"] == list(range(1, report["balances"]["transfers"] + 1))
    assert rounds == [[n, n] for n in range(1, 6)]
    with db.lock("bank") as lock:
        assert lock.token > report["token"]
    every_kind.check_data_directory(mixed, facts)
    eventually(lambda: mixed.kvctl("verify").returncode == 0)
    assert not any("Traceback" in mixed.log(id) for id in mixed.ids)

    restored = new_cluster(1)
    assert restored.kvctl("restore", tmp_path / "backup").returncode == 0
    every_kind.check_what_a_backup_holds_too(restored)


def test_old_and_new_nodes_found_a_cluster_together(mixed):
    mixed.old = {2}
    mixed.start(mixed.ids)
    mixed.place(ann=1, zoe=2)
    assert mixed.connect().atomic(Add("ann", 1), Add("zoe", 1)).values == [1, 1]
    assert mixed.version() == 1
    mixed.restart(2, old=False)
    eventually(lambda: mixed.version() == directory.FORMAT)


def test_fingerprints_work_on_old_nodes_and_receipts_pass_between_old_and_new_clients(mixed):
    def old_transact(key):
        call = f"db.transact(lambda tx: 'old', idempotency_key={key!r})"
        program = f"import kvstore\nwith kvstore.connect({mixed.endpoints!r}) as db: print({call})"
        return subprocess.check_output([*mixed.old_python, "-P", "-c", program], text=True).strip()

    def transact(key, fingerprint):
        return db.transact(lambda tx: "new", idempotency_key=key, fingerprint=fingerprint)

    mixed.start(mixed.ids)
    db = mixed.connect()
    assert [transact("a", "1"), old_transact("a")] == ["new", "new"]
    assert [old_transact("b"), transact("b", "1")] == ["old", "old"]
    with pytest.raises(InvalidRequest, match="another fingerprint"):
        transact("a", "2")
