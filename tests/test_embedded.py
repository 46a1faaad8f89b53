import subprocess
import sys
import threading

import pytest

import kvstore


def test_data_outlives_the_client_and_no_thread_does(tmp_path):
    threads = threading.active_count()
    with kvstore.open(tmp_path / "db") as db:
        version = db.put("k", "v")
        db.transact(lambda tx: tx.add("n", 2))
    assert threading.active_count() <= threads
    with kvstore.open(tmp_path / "db") as db:
        assert (db.entry("k").version, db.get("n")) == (version, b"2")


def test_an_acknowledged_write_survives_a_kill(tmp_path):
    code = "import kvstore, os, sys; db = kvstore.open(sys.argv[1]); db.put('k', 'v'); "
    code += "os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -9
    with kvstore.open(tmp_path) as db:
        assert db.get("k") == b"v"


def test_a_program_that_never_closes_exits_quietly(tmp_path, cluster):
    code = """
import asyncio, kvstore, sys
a, b = kvstore.open(sys.argv[1]), kvstore.connect(sys.argv[2])
a.put("k", "v"), b.put("k", "v")
asyncio.run(kvstore.aio.connect(sys.argv[2]).get("k"))
"""
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path, cluster.address(1)], capture_output=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_folder_is_opened_by_one_at_a_time(tmp_path):
    with kvstore.open(tmp_path), pytest.raises(kvstore.Error, match="locked by a running node"):
        kvstore.open(tmp_path)


@pytest.mark.parametrize("lost", ["log.mdb", "state.mdb", "journal"])
def test_half_a_directory_is_refused(tmp_path, lost):
    kvstore.open(tmp_path).close()
    (tmp_path / lost).unlink()
    with pytest.raises(kvstore.NodeError, match=f"{lost} in .* has been lost"):
        kvstore.open(tmp_path)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr("kvstore.storage.directory.FORMAT", 99)
        kvstore.open(tmp_path).close()
    with pytest.raises(kvstore.NodeError, match="in format 99"):
        kvstore.open(tmp_path)
