"""Runs a test in an interpreter of its own, which it may fork, patch, signal and exit."""

import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
GEVENT = "from gevent import monkey; monkey.patch_all()"


@contextmanager
def process_group(command, cluster, folder, **options):
    """Whatever the command has forked ends with the block."""
    settings = {"KVSTORE_ENDPOINTS": ",".join(cluster.endpoints), "PYTHONPATH": str(ROOT)}
    process = subprocess.Popen(
        command, cwd=folder, env=os.environ | settings, start_new_session=True, **options
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def isolated(body=None, *, first=""):
    """The body must end with status 0 and print nothing. `first` runs before any import.

    `kvstore.connect()` reaches the shared cluster there, and the working directory is empty.
    """
    if body is None:
        return lambda body: isolated(body, first=first)

    def test(cluster, tmp_path):
        module = ".".join(Path(body.__code__.co_filename).relative_to(ROOT).with_suffix("").parts)
        program = f"{first}\nimport {module} as tests\ntests.{body.__name__}.body()"
        with (
            (log := tmp_path / "log").open("w") as output,
            process_group(
                [sys.executable, "-X", "faulthandler", "-c", program],
                cluster,
                tmp_path,
                stdout=output,
                stderr=output,
            ) as process,
        ):
            try:
                process.wait(90)
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGABRT)  # it prints where its threads are
                process.wait()
        assert process.returncode == 0 and not log.read_text(), log.read_text()

    test.body = body
    return test


def fork(work):
    """Returns a function that waits for the child, and checks that `work` has succeeded."""
    if not (child := os.fork()):
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)

    def join():
        assert os.waitpid(child, 0)[1] == 0

    return join


def until(condition):
    """The time limit of `isolated` ends the wait."""
    while not condition():
        time.sleep(0.01)


def threads_and_descriptors():
    return len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))
