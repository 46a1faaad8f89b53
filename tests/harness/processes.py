"""Real node processes, with what tests need to do to them."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import kvstore
from kvstore import config
from kvstore.cli.local.processes import LocalCluster, write_config
from kvstore.client import arguments
from kvstore.client.admin import Admin
from kvstore.net.ports import free_addresses
from kvstore.protocol.rights import hash_of, new_token
from kvstore.v1.admin_pb2 import ChangeUserRequest, Right

ROOT = Path(__file__).parents[2]
KVCTL = [sys.executable, "-m", "kvstore.cli"]


def eventually(condition, seconds=30):
    """Wait for something that the cluster does by itself."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.05)
    return result


def kvctl(*args, stdin=b"", cwd=None, env=None):
    done = subprocess.run(
        [*KVCTL, *map(str, args)],
        input=stdin if isinstance(stdin, bytes) else stdin.encode(),
        capture_output=True,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        timeout=600,
    )
    done.out, done.err = done.stdout.decode(errors="replace"), done.stderr.decode()
    assert "Traceback" not in done.err, done.err
    return done


class Cluster(LocalCluster):
    """By default three nodes, with the ranges ..h, h..p and p.."""

    def __init__(self, folder, nodes=3, http=False, **settings):
        folder.mkdir(exist_ok=True)
        settings.setdefault("splits", ["h", "p"])
        ports = free_addresses(2 * nodes)
        pages = ports[nodes:] if http else ()
        super().__init__(write_config(folder / "cluster.toml", ports[:nodes], pages, **settings))
        self.admin_certs = self.config.certs / "admin" if self.config.certs else ""
        if self.config.certs:
            assert kvctl("certs", "init", "--config", self.config_path).returncode == 0
        self.quirks = {}
        """By node: arguments for tests/harness/quirky_node.py."""
        self._clients = []
        self._first_nodes = set(self.ids)

    def command(self, id):
        join = [] if id in self._first_nodes else ["--join"]
        if id not in self.quirks:
            return [*super().command(id), *join]
        script = ROOT / "tests/harness/quirky_node.py"
        return [sys.executable, "-P", script, self.config_path, str(id), *self.quirks[id], *join]

    def enlist(self):
        """Put one more node in the configuration, and return its id."""
        id = max(self.ids) + 1
        with self.config_path.open("a") as file:
            file.write(f'\n[[node]]\nid = {id}\naddress = "{free_addresses(1)[0]}"\n')
        self.reload()
        return id

    def reload(self):
        self.config = config.load(self.config_path)
        self.ids[:] = [node.id for node in self.config.nodes]
        self.endpoints[:] = map(self.address, self.ids)

    def add_node(self):
        """As an operator would. Returns once the node is active."""
        self.spawn(id := self.enlist())
        eventually(lambda: "waiting for" in self.log(id))
        done = self.kvctl("node", "add", "--id", id, "--address", self.address(id))
        assert done.out == f"added node {id}\n", done.err
        return id

    def heap(self, id):
        """Resident bytes that are not a mapped file. LMDB's map is the page cache's to reclaim."""
        status = Path(f"/proc/{self.pid(id)}/status").read_text()
        return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) * 1024

    def close(self):
        for client in self._clients:
            client.close()
        self.kill(self.ids)

    def address(self, id):
        return self.config.node(id).address

    def connect(self, *ids, timeout=20, token=""):
        """As the admin, or with a token."""
        certs = self.config.certs / "client" if token else self.admin_certs
        endpoints = [self.address(id) for id in ids or self.ids]
        self._clients.append(kvstore.connect(endpoints, timeout=timeout, certs=certs, token=token))
        return self._clients[-1]

    def admin(self, *ids):
        own = arguments.credentials(self.admin_certs, "")
        return Admin([self.address(id) for id in ids or self.ids], 10, own)

    def add_user(self, name, *rights):
        """Rights are like "write prefix acct/". Returns the token."""
        admin, token = self.admin(), new_token(name)
        admin.change_user(ChangeUserRequest(name=name, add=hash_of(token)))
        for level, kind, *thing in (right.split(" ") for right in rights):
            right = Right(level=level.upper(), kind=kind.upper(), name="".join(thing).encode())
            admin.change_user(ChangeUserRequest(name=name, grant=right))
        return token

    def kvctl(self, *args, **options):
        place = "--endpoints", ",".join(self.endpoints), "--certs", self.admin_certs
        return kvctl(*place, *args, **options)

    def leader_of(self, key):
        def leader():
            ranges = self.admin().status().ranges
            return [r for r in ranges if r.span.start <= key.encode()][-1].leader

        return eventually(leader)

    def place(self, **leaders):
        """`place(ann=1)` makes node 1 lead the range of "ann", and keeps it there."""
        for key, node in leaders.items():
            self.admin().transfer(key.encode(), node)

    def log(self, id):
        return self.log_path(id).read_text()
