"""Plants known bugs, one at a time, and checks that the simulator finds each.

A bug is an edit to one function's source, made in the memory of the processes that run the seeds.
"""

import inspect
import sys
import textwrap
import time
from dataclasses import dataclass
from functools import partial

import click

from kvstore.server.peers.clock import NodeClock
from kvstore.server.ranges.leader.read_rounds import ReadRounds
from kvstore.storage.log import LogStore
from raft import Leader, Raft
from tests.harness.seeds import run_seed, run_seeds
from txn.machine.state import RangeState
from txn.reads import Window
from txn.recovery import Recovery


@dataclass(frozen=True)
class Edit:
    owner: type
    function: str
    old: str
    new: str

    def edited_source(self):
        source = textwrap.dedent(inspect.getsource(getattr(self.owner, self.function)))
        assert source.count(self.old) == 1, f"{self.function} has changed; update {self}"
        return source.replace(self.old, self.new)

    def plant(self):
        defined = {}
        exec(self.edited_source(), vars(sys.modules[self.owner.__module__]), defined)
        setattr(self.owner, self.function, defined[self.function])


BUGS = {
    "reply-before-sync": Edit(Raft, "take_work", " and not isinstance(message, Accepted)", ""),
    "vote-not-saved": Edit(
        Raft, "take_work", "HardState(state.term, state.vote,", "HardState(state.term, None,"
    ),
    "old-term-committed-by-count": Edit(
        Leader, "advance_commit", "state.log.term_at(index) == state.term", "True"
    ),
    "read-without-quorum-round": Edit(ReadRounds, "confirm", "needs = (round,", "needs = (0,"),
    "uncertainty-ignored": Edit(
        Window,
        "uncertain",
        "Window(at, max(at, limit), max(at, min(limit, observed)))",
        "Window(at, at, at)",
    ),
    "reads-not-validated": Edit(RangeState, "evaluate", 'write.HasField("reads")', "False"),
    "outcomes-forgotten": Edit(
        RangeState, "outcome_of", "self.outcomes.get(request, anchor)", "None"
    ),
    "recovery-aborts-prepared": Edit(
        Recovery,
        "recover",
        "tally([anchor_vote, *await gather(probes)])",
        "tally([*await gather(probes), Vote()])",
    ),
    "clock-goes-back-on-restart": Edit(
        LogStore, "__init__", 'checksum.get(journal, "meta", b"ceiling") or b""', 'b""'
    ),
    "no-commit-wait": Edit(NodeClock, "wait_until_past", "target - self._vouched_wall()", "0"),
}


def _plant(name):
    BUGS[name].plant()


def first_catch(name, seeds):
    """The report of the first seed that fails with the bug planted, and how many were run."""
    reports = run_seeds(seeds, partial(_plant, name))
    try:
        return next(((r, n) for n, r in enumerate(reports, 1) if r.failure), (None, len(seeds)))
    finally:
        reports.close()


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(BUGS)))
@click.option("--seeds", default=2000, show_default=True, help="How many to try for each bug.")
def main(names, seeds):
    missed = 0
    for name in names or BUGS:
        BUGS[name].edited_source()
        started = time.monotonic()
        report, tried = first_catch(name, range(seeds))
        effort = f"{tried} seeds, {time.monotonic() - started:.0f} s"
        if report is None:
            missed += 1
            print(f"{name}: MISSED ({effort})", flush=True)
        elif run_seed(report.seed).failure:
            missed += 1
            print(f"{name}: seed {report.seed} fails without the bug too", flush=True)
        else:
            reason = report.reason[:110]
            print(f"{name}: caught by seed {report.seed} ({effort})\n    {reason}", flush=True)
    sys.exit(missed > 0)


if __name__ == "__main__":
    main(prog_name="scripts/plant")
