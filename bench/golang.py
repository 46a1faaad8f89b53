"""Builds and runs go/main.go."""

import json
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from bench.measuring import Contestant, timed
from bench.systems import EtcdCluster
from kvstore.cli.admin.load import Timing

_SOURCE = Path(__file__).with_name("go") / "main.go"
_DEBIAN_GOPATH = Path("/usr/share/gocode")


@cache
def _program() -> Path | None:
    if not (shutil.which("go") and (_DEBIAN_GOPATH / "src/go.etcd.io/etcd/clientv3").is_dir()):
        print("Skipping etcd's Go client: install Debian's golang-go and golang-etcd-server-dev.")
        return None
    program = _SOURCE.parents[2] / "build" / "etcd-load"
    environment = {**os.environ, "GO111MODULE": "off", "GOPATH": str(_DEBIAN_GOPATH)}
    subprocess.run(["go", "build", "-o", program, _SOURCE], env=environment, check=True)
    return program


def contestants(etcd: EtcdCluster, work: str, callers: int, **flags: int) -> dict[str, Contestant]:
    """None if Go is missing."""
    if (program := _program()) is None:
        return {}

    async def run(seconds: float) -> Timing:
        given = {"endpoint": etcd.leader, "work": work, "callers": callers, "seconds": seconds}
        words = [f"-{name}={value}" for name, value in (given | flags).items()]
        return Timing(*json.loads(subprocess.check_output([program, *words])))

    return {"etcd, Go": timed(etcd.pids, run)}
