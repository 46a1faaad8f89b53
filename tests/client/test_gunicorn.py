"""Real gunicorn, with a client that the application has made and used before the fork."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.harness.isolation import process_group

APPLICATION = """
import kvstore

db = kvstore.connect()
with db.lock("start"):
    db.put("locked", "0")

def transfer(tx):
    tx.put("ann", str(int(tx.get("ann") or 0) - 1))
    tx.add("zoe", 1)

def app(request, respond):
    db.transact(transfer)
    with db.lock("gunicorn"):
        db.put("locked", str(int(db.get("locked")) + 1))
    respond("200 OK", [])
    return [b"%d" % db.add("requests", 1)]
"""
WORKERS = {
    "sync": ["--max-requests", "10"],  # so some are forked while others are at work
    "gthread": ["--threads", "12"],
    "gevent": [],
}


@pytest.mark.parametrize("kind", WORKERS)
def test_preloaded_workers_share_a_client(kind, cluster, db, tmp_path, cleanup):
    (tmp_path / "shop.py").write_text(APPLICATION)
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    command = [sys.executable, "-m", "gunicorn", "--preload", "--workers", "2", "-k", kind]
    command += [*WORKERS[kind], "--no-control-socket", "--bind", f"fd://{listener.fileno()}"]

    def request(_):
        with closing(HTTPConnection(*listener.getsockname(), timeout=60)) as connection:
            connection.request("GET", "/")
            return int(connection.getresponse().read())

    with (
        (log := tmp_path / "log").open("w") as output,
        process_group(
            [*command, "shop:app"], cluster, tmp_path, stderr=output, pass_fds=[listener.fileno()]
        ) as gunicorn,
        ThreadPoolExecutor(24) as browsers,
    ):
        assert sorted(browsers.map(request, range(36))) == [*range(1, 37)]
        gunicorn.terminate()
        assert gunicorn.wait(60) == 0
    assert db.get_many(["ann", "zoe", "locked"]) == [b"-36", b"36", b"36"]
    assert "Traceback" not in log.read_text() and "SIGKILL" not in log.read_text()
