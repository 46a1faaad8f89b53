"""The library in a process that exits, or has little address space."""

import subprocess
import sys

import pytest

import kvstore

# The process lingers after the interpreter has gone, as it does by chance on a busy core.
LINGER = """
import ctypes, sys, kvstore
libc = ctypes.CDLL(None)
libc.__cxa_atexit(libc.usleep, ctypes.c_void_p(200_000), None)
endpoints, folder = sys.argv[1:]
"""
PROGRAMS = {
    "a client left open": "db = kvstore.connect(endpoints); db.put('k', '')",
    "a client whose loop wakes just after the interpreter has gone": (
        "import asyncio, os; read, write = os.pipe()\n"
        "libc.__cxa_atexit(libc.close, ctypes.c_void_p(write), None)\n"
        "async def listen(_): asyncio.get_running_loop().add_reader(read, int)\n"
        "db = kvstore.connect(endpoints); db.run(listen)"
    ),
    "a lock left held": "lock = kvstore.connect(endpoints).lock('l', ttl=0.5); lock.acquire()",
    "a store left open": "db = kvstore.open(folder); db.put('k', '')",
    "a client just dropped": "kvstore.connect(endpoints).put('k', '')",
    "a client used by an exit handler": (
        "import atexit; atexit.register(lambda: (db.put('k', ''), db.close()))\n"
        "db = kvstore.connect(endpoints)"
    ),
    "kvctl ranges": (
        "from kvstore.cli.main import main; sys.argv[1:] = '--endpoints', endpoints, 'ranges'\n"
        "main()"
    ),
}


def python(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_exits_cleanly(name, cluster, tmp_path):
    done = python(LINGER + PROGRAMS[name], ",".join(cluster.endpoints), tmp_path / "store")
    assert (done.returncode, done.stderr) == (0, "")


LIMITED = """
import resource, sys, kvstore, kvstore.embedded
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[2]),) * 2)
with kvstore.open(sys.argv[1], timeout=2) as db:
    for n in range(int(sys.argv[3])):
        db.put(str(n), bytes(1 << 20))
        print(n)
"""


def test_a_store_maps_what_the_limit_on_address_space_allows(tmp_path):
    done = python(LIMITED, tmp_path, str(256 << 30), "1")
    assert (done.returncode, done.stdout) == (0, "0\n")


def test_a_store_that_fills_its_map_names_the_limit_and_loses_nothing(tmp_path):
    done = python(LIMITED, tmp_path, str(768 << 20), "1000")
    assert "address space is limited to 768" in done.stderr and "ulimit -v" in done.stderr
    with kvstore.open(tmp_path) as db:
        assert done.stdout and all(db.get(key) for key in done.stdout.split())
