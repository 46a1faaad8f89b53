"""Node processes on this machine.

A node's process id is read from the lock that it holds on its data directory, so a signal can never
reach a process that merely inherited a dead node's id.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from kvstore import config
from kvstore.client import arguments
from kvstore.client.admin import Admin
from kvstore.errors import NodeError, Unavailable
from kvstore.net.ports import check_free
from kvstore.storage.checksum import Corrupt, unseal
from kvstore.storage.directory import check_owner
from kvstore.storage.lmdb_disk import lock_holder, peek
from kvstore.v1.stored_pb2 import Identity, Member

_START_SECONDS = 60
_STOP_SECONDS = 15


def write_config(
    path: Path, addresses: Iterable[str], http: Sequence[str] = (), **settings: object
) -> Path:
    lines = ["[cluster]", *(f"{key} = {json.dumps(value)}" for key, value in settings.items())]
    for id, address in enumerate(addresses, 1):
        lines += ["", "[[node]]", f"id = {id}", f'address = "{address}"']
        lines += [f'http = "{page}"' for page in http[id - 1 : id]]
    path.write_text("\n".join(lines) + "\n")
    return path


def identity_in(directory: Path) -> Identity | None:
    with suppress(Corrupt):
        if row := peek(directory / "log.mdb", "meta", b"identity"):
            return Identity.FromString(unseal("meta", b"identity", row))
    return None


def admin_as_node(settings: config.Config, id: int, endpoints: list[str], timeout: float) -> Admin:
    """Uses that node's own certificate, which is the only one sure to be on its machine."""
    return Admin(endpoints, timeout, arguments.credentials(settings.certs_of(id) or "", ""))


class LocalCluster:
    def __init__(self, config_path: Path) -> None:
        self.config_path = config_path.absolute()
        self.config = config.load(config_path)
        self.ids = [node.id for node in self.config.nodes]
        self.endpoints = [node.address for node in self.config.nodes]
        self._children: dict[int, subprocess.Popen[bytes]] = {}
        self._log_starts: dict[int, int] = {}

    def check_directories(self) -> None:
        """Another configuration may name the same data_dir. Its nodes are not ours to touch."""
        for node in self.config.nodes:
            directory = self.config.directory_of(node.id)
            if identity := identity_in(directory):
                # Two of our own that were swapped are still ours, and the node will object.
                if (known := identity.node.id) in self.ids:
                    node = self.config.node(known)
                member = Member(id=node.id, address=node.address)
                check_owner(str(directory), identity, member, self.config.name)

    def command(self, id: int) -> list[str]:
        serve = ["serve", "--config", str(self.config_path), "--id", str(id)]
        return [sys.executable, "-P", "-m", "kvstore.cli", *serve]

    def dashboard(self, id: int) -> str | None:
        node = self.config.node(id)
        if node.http is None:
            return None
        host, _, port = node.http.rpartition(":")
        host = node.address.rpartition(":")[0] if host in ("0.0.0.0", "[::]") else host
        return f"{'https' if self.config.certs else 'http'}://{host}:{port}/"

    def log_path(self, id: int) -> Path:
        return self.config.data_dir / f"node-{id}.log"

    def pid(self, id: int) -> int | None:
        """None if the node is not running."""
        child = self._children.get(id)
        if child is not None and child.poll() is None:
            return child.pid
        return lock_holder(self.config.directory_of(self.config.node(id).id))

    def start(self, ids: Iterable[int]) -> None:
        """Start those that are not running, and wait for them. If one fails, none is left."""
        stopped = [id for id in ids if self.pid(id) is None]
        for id in stopped:
            check_free(self.config.node(id).bind_address)
        try:
            for id in stopped:
                self.spawn(id)
            if not _wait(lambda: self._is_ready(stopped), _START_SECONDS):
                raise Unavailable(
                    f"the nodes did not start; see the logs in {self.config.data_dir}"
                )
        except BaseException:
            self.kill(stopped)
            raise

    def spawn(self, id: int) -> None:
        try:
            self.config.data_dir.mkdir(parents=True, exist_ok=True)
            log = self.log_path(id).open("ab")
        except OSError as error:
            raise NodeError(f"cannot write to {self.config.data_dir}: {error.strerror}") from None
        with log:
            self._log_starts[id] = log.tell()
            self._children[id] = subprocess.Popen(
                self.command(id),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def stop(self, ids: Iterable[int]) -> None:
        running = self.signal(ids, signal.SIGTERM)
        if not _wait(lambda: not any(map(self.pid, running)), _STOP_SECONDS):
            self.kill(running)

    def kill(self, ids: Iterable[int]) -> None:
        running = self.signal(ids, signal.SIGKILL)
        _wait(lambda: not any(map(self.pid, running)), _STOP_SECONDS)

    def signal(self, ids: Iterable[int], number: int) -> list[int]:
        """Returns those that were running."""
        pids = {id: pid for id in ids if (pid := self.pid(id)) is not None}
        for pid in pids.values():
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        return list(pids)

    def destroy(self) -> None:
        """Removes only what the nodes made."""
        self.kill(self.ids)
        for id in self.ids:
            if (self.config.directory_of(id) / "lock").exists():
                shutil.rmtree(self.config.directory_of(id))
            self.log_path(id).unlink(missing_ok=True)
        with suppress(OSError):
            self.config.data_dir.rmdir()

    def _is_ready(self, started: list[int]) -> bool:
        for id in started:
            if self._children[id].poll() is not None:
                log = self.log_path(id).read_bytes()[self._log_starts[id] :]
                _, found, error = ("\n" + log.decode(errors="replace")).rpartition("\nError: ")
                reason = error.strip() if found else f"see {self.log_path(id)}"
                raise NodeError(f"node {id} did not start: {reason}")
        running = [id for id in self.ids if self.pid(id) is not None]
        for id in started:
            try:
                address = self.config.node(id).address
                status = admin_as_node(self.config, id, [address], 0.1).status()
            except Unavailable as error:
                # A node serves nothing until it has met a peer, which may be started next.
                return len(running) == 1 < len(self.ids) and "starting" in str(error)
            ours = [node for node in status.nodes if node.id in self.ids]
            is_whole = all(node.up for node in status.nodes if node.standing != "joining")
            if len(running) == len(self.ids) and not (
                all(node.up and {*self.ids}.isdisjoint(node.unheard) for node in ours)
                and (not is_whole or all(r.leader for r in [*status.system_ranges, *status.ranges]))
            ):
                return False
        return True


def _wait(is_done: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.03)
    return True
