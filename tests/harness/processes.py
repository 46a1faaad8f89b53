"""Real node processes, with what tests need to do to them."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import kvstore
from kvstore import config
from kvstore.cli.local_cluster import LocalCluster, write_config
from kvstore.client.admin import Admin
from kvstore.net.ports import free_addresses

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

    def __init__(self, folder, nodes=3, **settings):
        folder.mkdir(exist_ok=True)
        settings.setdefault("splits", ["h", "p"])
        super().__init__(write_config(folder / "cluster.toml", free_addresses(nodes), **settings))
        self.quirks = {}
        """By node: arguments for tests/harness/quirky_node.py."""
        self._clients = []
        self._founders = set(self.ids)

    def command(self, id):
        if id not in self._founders:
            return [*super().command(id), "--join"]
        if id not in self.quirks:
            return super().command(id)
        script = ROOT / "tests/harness/quirky_node.py"
        return [sys.executable, "-P", script, self.config_path, str(id), *self.quirks[id]]

    def enlist(self):
        """Put one more node in the configuration, and return its id."""
        id = max(self.ids) + 1
        with self.config_path.open("a") as file:
            file.write(f'\n[[node]]\nid = {id}\naddress = "{free_addresses(1)[0]}"\n')
        self.config = config.load(self.config_path)
        self.ids.append(id)
        self.endpoints.append(self.address(id))
        return id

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

    def connect(self, *ids, timeout=20):
        endpoints = [self.address(id) for id in ids or self.ids]
        self._clients.append(kvstore.connect(endpoints, timeout=timeout))
        return self._clients[-1]

    def admin(self, *ids):
        return Admin([self.address(id) for id in ids or self.ids], timeout=10)

    def kvctl(self, *args, **options):
        return kvctl("--endpoints", ",".join(self.endpoints), *args, **options)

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
