"""A real nginx, in the foreground and within one folder."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.harness.processes import eventually

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


@contextmanager
def nginx(folder, servers, address):
    """`servers` goes into the `http` block. Yields once `address` takes connections."""
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {folder}/{kind};\n" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}\n"
        f"http {{\naccess_log off;\n{paths}{servers}\n}}\n"
    )
    command = [NGINX, "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "error.log"]

    def is_listening():
        assert process.poll() is None, (folder / "error.log").read_text()
        host, _, port = address.rpartition(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    with subprocess.Popen(command) as process:
        try:
            eventually(is_listening)
            yield
        finally:
            process.kill()
