"""Measures the tests: plants mutants one at a time, and lists those that nothing catches.

scripts/mutate --sample 200 --seed 1            a sample of all mutants
scripts/mutate raft/log.py --tests tests/raft   all those of one file, against some tests only

A mutant meets the tests and simulator seeds that reach its line, the cheapest first. It is caught
if one fails, or takes ten times as long as it should.
"""

import gc
import hashlib
import os
import pickle
import re
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random

import click
import pytest
from _pytest.runner import runtestprotocol

from tests.harness import mutants
from tests.harness.mutants import ROOT
from tests.harness.seeds import run_seed

_TESTS = "tests/raft", "tests/txn", "tests/server", "tests/sim"
_CODE = "raft", "txn", "kvstore", "tests"
_CACHE = ROOT / "build/mutation-coverage"
_MEMORY_BYTES = 4 << 30


@dataclass
class Trial:
    """A test or a seed."""

    name: str
    source: bytes
    passes: Callable[[], bool]
    seconds: float = 0
    reaches: frozenset = frozenset()


def _in_forks(work, jobs, processes):
    """Yields each job as it ends, with the last thing that `work(job, tell)` has told."""
    running, jobs = {}, list(reversed(jobs))
    while jobs or running:
        if jobs and len(running) < processes:
            job, file = jobs.pop(), tempfile.TemporaryFile()  # noqa: SIM115
            if not (pid := os.fork()):
                _live_in_fork(work, job, file)
            running[pid] = job, file
        else:
            job, file = running.pop(os.wait()[0])
            with file:
                assert file.seek(0, os.SEEK_END), f"{job} could not be begun"
                file.seek(0)
                yield job, pickle.load(file)


def _live_in_fork(work, job, file):
    def tell(value):
        os.pwrite(file.fileno(), pickle.dumps(value), 0)

    try:
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
        for stream in 1, 2:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        work(job, tell)
    finally:
        os._exit(0)


def _measure(trial, tell):
    tell(None)
    mutants.reached.clear()
    began = time.process_time()
    if trial.passes():
        tell((time.process_time() - began, frozenset(mutants.reached)))


def _measure_all(trials, processes):
    """Each must pass without a mutant. What it reaches is kept until it or the code changes."""
    files = [path for folder in _CODE for path in sorted(ROOT.glob(f"{folder}/**/*.py"))]
    shared = b"".join(path.read_bytes() for path in files if not path.name.startswith("test_"))
    code = hashlib.sha256(shared).digest()
    keys = {t.name: hashlib.sha256(code + t.source + t.name.encode()).hexdigest() for t in trials}
    _CACHE.mkdir(parents=True, exist_ok=True)
    if unknown := [trial for trial in trials if not (_CACHE / keys[trial.name]).exists()]:
        print(f"Finding the lines that each of {len(unknown)} tests and seeds reaches.", flush=True)
        with mutants.instrumented():
            for trial, found in _in_forks(_measure, unknown, processes):
                if found is not None:
                    (_CACHE / keys[trial.name]).write_bytes(pickle.dumps(found))
    if failing := [trial.name for trial in trials if not (_CACHE / keys[trial.name]).exists()]:
        raise click.ClickException(f"these fail without any mutant: {', '.join(failing)}")
    for trial in trials:
        trial.seconds, trial.reaches = pickle.loads((_CACHE / keys[trial.name]).read_bytes())


def _hunt(trials, budget_seconds, mutant, tell):
    """Tells the name of the trial that catches the mutant, or None."""
    mutant.plant()
    for trial in trials:
        if (mutant.file, mutant.line) in trial.reaches:
            if (budget_seconds := budget_seconds - trial.seconds) < 0:
                break
            tell(trial.name)
            signal.setitimer(signal.ITIMER_PROF, 2 + 10 * trial.seconds)  # which ends the process
            if not trial.passes():
                return
    tell(None)


class _Collected:
    """A pytest plugin that hands the tests to `use`, instead of running them."""

    def __init__(self, use):
        self._use = use
        self.result = None

    def pytest_runtestloop(self, session):
        if not session.testsfailed:
            try:
                self.result = self._use([*map(_trial_of, session.items)])
            except click.ClickException as error:
                self.result = error
        return True


def _trial_of(item):
    def passes():
        return not any(report.failed for report in runtestprotocol(item, log=False))

    return Trial(item.nodeid, item.path.read_bytes(), passes)


def _seed_trials(count):
    return [
        Trial(f"seed {seed}", b"", lambda seed=seed: not run_seed(seed).failure)
        for seed in range(count)
    ]


def _survivors(chosen, seeds, seconds, processes, verbose, tests):
    trials = [*tests, *_seed_trials(seeds)]
    gc.freeze()
    _measure_all(trials, processes)
    trials.sort(key=lambda trial: trial.seconds)
    survivors = []
    for mutant, catcher in _in_forks(partial(_hunt, trials, seconds), chosen, processes):
        if catcher is None:
            survivors.append(mutant)
            print(f"SURVIVED {mutant}", flush=True)
        elif verbose:
            print(f"caught {mutant}\n    by {catcher}", flush=True)
    return survivors


@click.command(help=__doc__.replace("\n\n", "\n\n\b\n", 1))
@click.argument("files", nargs=-1)
@click.option("--sample", type=click.IntRange(1), help="How many to draw.  [default: all]")
@click.option("--seed", default=0, show_default=True, help="Fixes the sample.")
@click.option("--again", type=click.File(), help="Only the survivors in this earlier output.")
@click.option("--tests", multiple=True, help="Only these test files or folders, and no seeds.")
@click.option("--seeds", default=40, show_default=True, help="Seeds to use besides the tests.")
@click.option("--seconds", default=60.0, show_default=True, help="Of CPU, for each mutant.")
@click.option("--processes", default=os.cpu_count(), show_default="all cores")
@click.option("--verbose", is_flag=True, help="Say what has caught each.")
def main(files, sample, seed, again, tests, seeds, seconds, processes, verbose):
    chosen = [mutant for mutant in mutants.all_mutants() if mutant.file.startswith(files or "")]
    if again is not None:
        earlier = set(re.findall(r"^SURVIVED (\S+):\d+ (.*)$", again.read(), re.MULTILINE))
        chosen = [mutant for mutant in chosen if (mutant.file, mutant.edit) in earlier]
    if not (total := len(chosen)):
        raise click.UsageError(f"there is no such mutant; the files are {', '.join(mutants.FILES)}")
    if sample is not None:
        chosen = Random(seed).sample(chosen, min(sample, total))
    began, seeds = time.monotonic(), 0 if tests else seeds
    plugin = _Collected(partial(_survivors, chosen, seeds, seconds, processes, verbose))
    options = "-qq", "-s", "--tb=no", "-pno:cacheprovider", "--ignore=tests/sim/test_seeds.py"
    pytest.main([*options, *(tests or _TESTS)], [plugin])
    if not isinstance(plugin.result, list):
        raise plugin.result or click.ClickException("pytest could not collect the tests")
    caught = len(chosen) - len(plugin.result)
    print(
        f"{caught:,} of {len(chosen):,} mutants ({caught / len(chosen):.0%}) were caught in "
        f"{time.monotonic() - began:.0f} s; they were drawn from {total:,}"
    )
    sys.exit(caught < 0.9 * len(chosen))


if __name__ == "__main__":
    main(prog_name="scripts/mutate")
