import subprocess
import sys

import pytest

from tests.harness import planted
from tests.harness.processes import ROOT
from tests.harness.seeds import RARE_PATHS, run_seed, run_seeds


def test_a_fixed_set_of_seeds_passes_and_reaches_every_rare_path():
    reports = list(run_seeds(range(40)))
    assert {report.seed: report.failure for report in reports if report.failure} == {}
    for path in RARE_PATHS:
        assert any(report.counts[f"path: {path}"] for report in reports), path


@pytest.mark.parametrize("seed", [1, 2])
def test_a_seed_gives_the_same_trace_in_two_processes(seed, monkeypatch):
    traces = []
    for hash_seed in "1", "2":
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        command = [sys.executable, "-m", "tests.harness.seeds", "--replay", str(seed)]
        traces.append(subprocess.check_output(command, cwd=ROOT, text=True))
    assert traces[0] == traces[1] and "FAULT" in traces[0]


@pytest.mark.parametrize("name", planted.BUGS)
def test_each_planted_bug_still_fits_the_code(name):
    compile(planted.BUGS[name].edited_source(), name, "exec")


def test_a_planted_bug_is_caught():
    report, _ = planted.first_catch("outcomes-forgotten", range(100))
    assert report is not None and run_seed(report.seed).failure is None
