import asyncio
import errno
import os
import threading
from types import SimpleNamespace

import pytest

from kvstore.errors import NodeError
from kvstore.storage import synced_file
from kvstore.storage.disk import DiskFull


@pytest.fixture
def file(tmp_path):
    file = synced_file.SyncedFile(tmp_path / "journal")
    asyncio.run(file.create(16))
    yield file
    file.close()


@pytest.fixture
def flushes(monkeypatch):
    """Each takes `seconds` on a made-up clock, and notes whether the event loop waited for it."""
    flushes = SimpleNamespace(now=0, seconds=0, on_loop=[])

    def flush(descriptor):
        flushes.now += flushes.seconds
        flushes.on_loop.append(threading.current_thread() is threading.main_thread())

    monkeypatch.setattr(synced_file, "_flush", flush)
    monkeypatch.setattr(synced_file, "perf_counter", lambda: flushes.now)
    return flushes


def test_the_loop_flushes_only_while_the_disk_is_fast(file, flushes):
    def on_loop(count, seconds):
        flushes.seconds, flushes.on_loop = seconds, []
        for _ in range(count):
            asyncio.run(file.write(0, b"x"))
        return flushes.on_loop

    assert on_loop(10, 0.0002) == [False] * 6 + [True] * 4
    assert on_loop(3, 5) == [True, False, False]
    assert on_loop(60, 0.0002)[-1]


def test_a_sync_flushes_although_this_process_has_written_nothing(file, flushes):
    file.sync()
    assert len(flushes.on_loop) == 1


def test_a_short_write_is_finished(file, monkeypatch):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda to, data, offset: pwrite(to, data[:3], offset))
    asyncio.run(file.write(4, b"precious"))
    assert file.read() == bytes(4) + b"precious" + bytes(4)


@pytest.mark.parametrize(("number", "error"), [(errno.ENOSPC, DiskFull), (errno.EIO, NodeError)])
def test_a_flush_that_fails_is_never_taken_for_done(file, monkeypatch, number, error):
    def fail(descriptor):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(synced_file, "_flush", fail)
    with pytest.raises(error):
        asyncio.run(file.write(0, b"x"))
