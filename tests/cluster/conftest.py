import os
import subprocess
from contextlib import ExitStack

import pytest

from tests.harness.processes import KVCTL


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
