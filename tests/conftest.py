import os
import subprocess
from contextlib import ExitStack

import pytest
from hypothesis import settings

from tests.harness.processes import KVCTL, Cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    """For tests that do it no harm."""
    cluster = Cluster(tmp_path_factory.mktemp("shared"))
    try:
        cluster.start(cluster.ids)
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def cluster(shared_cluster):
    """Three real nodes with three ranges and no keys."""
    with shared_cluster.connect() as db:
        db.delete_range("")
    return shared_cluster


@pytest.fixture
def db(cluster):
    with cluster.connect() as db:
        yield db


@pytest.fixture
def new_cluster(tmp_path):
    """Makes clusters of a test's own."""
    made = []

    def make(nodes=3, start=True, quirks=None, **settings):
        made.append(cluster := Cluster(tmp_path / f"cluster-{len(made)}", nodes, **settings))
        cluster.quirks = quirks or {}
        if start:
            cluster.start(cluster.ids)
        return cluster

    yield make
    for cluster in made:
        cluster.close()


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128m", "none", folder]).returncode:
        pytest.skip("mounting a small file system needs root")
    yield folder
    subprocess.run(["umount", folder], check=True)


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def start(tmp_path, cleanup, no_proxies):
    """Runs kvctl in the background. `.log()` is its standard error so far."""
    started = []

    def start(cluster, *args, **environment):
        path = tmp_path / f"kvctl-{len(started)}.log"
        command = [*KVCTL, "--endpoints", ",".join(cluster.endpoints), *args]
        with path.open("wb") as log:
            started.append(
                process := subprocess.Popen(command, stderr=log, env=os.environ | environment)
            )
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        process.log = path.read_text
        return process

    yield start
    assert not any("Traceback" in process.log() for process in started)
