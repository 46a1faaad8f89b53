"""A real MariaDB on loopback, from the system's packages."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from importlib.util import find_spec

from kvstore.net.ports import free_addresses
from tests.harness.processes import eventually

_SERVER = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
IS_INSTALLED = bool(_SERVER and find_spec("mariadb"))


def connect(port, **options):
    import mariadb

    return mariadb.connect(host="127.0.0.1", port=int(port), user="root", **options)


@contextmanager
def running():
    """Yields its port. It has no users, and lets anybody in."""
    with tempfile.TemporaryDirectory(prefix="kvstore-mariadb-") as folder:
        port = free_addresses(1)[0].partition(":")[2]
        settings = [f"datadir={folder}", f"socket={folder}/socket", f"log-error={folder}/log"]
        settings += ["bind-address=127.0.0.1", f"port={port}", "skip-grant-tables"]
        settings += ["innodb-log-file-size=8M"] + ["user=root"] * (os.geteuid() == 0)
        command = [_SERVER, "--no-defaults", *(f"--{setting}" for setting in settings)]
        with subprocess.Popen(command) as server:
            try:
                eventually(lambda: server.poll() is not None or _answers(port))
                assert server.returncode is None, f"MariaDB ended with {server.returncode}"
                yield port
            finally:
                server.kill()


def _answers(port):
    import mariadb

    with suppress(mariadb.Error), connect(port):
        return True
    return False
