"""What a release has stored still opens, and what was written against it still runs."""

import json
import time
import zipfile

import pytest

from kvstore.backup import archive
from kvstore.storage import directory
from tests.harness.processes import eventually
from tests.release import every_kind, surface
from tests.release.record import SAMPLES, SURFACE


def unpack(name, folder):
    with zipfile.ZipFile(SAMPLES / f"{name}.zip") as sample:
        sample.extractall(folder)
    return json.loads((folder / "facts.json").read_text())


def a_minute_after(facts):
    """A clock for the node by which nothing in the sample has expired."""
    return {1: [f"--clock-ms={(facts['zoe'] - time.time_ns()) // 10**6 + 60_000}"]}


@pytest.mark.parametrize("format", range(1, directory.FORMAT + 1))
def test_a_data_directory_of_each_format_opens_whole(format, new_cluster, tmp_path):
    facts = unpack(f"data-{format}", tmp_path)
    cluster = new_cluster(1, start=False, quirks=a_minute_after(facts), name="sample")
    cluster.config.data_dir.mkdir(exist_ok=True)
    (tmp_path / "node").rename(cluster.config.directory_of(1))
    cluster.start([1])
    assert cluster.connect().get("late") == b"only in the log"
    every_kind.check_data_directory(cluster, facts)
    eventually(lambda: cluster.admin().status().version == directory.FORMAT)


@pytest.mark.parametrize("format", range(1, archive.FORMAT + 1))
def test_a_backup_of_each_format_restores_whole(format, new_cluster, tmp_path):
    facts = unpack(f"backup-{format}", tmp_path)
    newest, earlier = (new_cluster(1, quirks=a_minute_after(facts)) for _ in range(2))
    assert newest.kvctl("restore", tmp_path / "backup").returncode == 0
    assert earlier.kvctl("restore", tmp_path / "backup", "--at", facts["zoe"]).returncode == 0

    assert earlier.connect().get_many(["zoe", "gone"]) == [b"100", b"soon"]
    assert newest.connect().get_many(["ann", "zoe"]) == [b"19", b"100"]
    every_kind.check_what_a_backup_holds_too(newest)


def test_no_released_name_argument_flag_setting_or_route_is_gone():
    assert surface.lost(surface.from_text(SURFACE.read_text()), surface.current()) == []


def test_each_public_name_is_recorded():
    unrecorded = surface.lost(surface.current(), surface.from_text(SURFACE.read_text()))
    assert unrecorded == [], "run `python -m tests.release.record`"
