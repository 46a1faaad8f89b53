"""The judges are tested too: a checker that passes everything proves nothing."""

import math
import os
import re
from pathlib import Path

import pytest

from tests.harness.linearizability import Call, is_linearizable
from tests.harness.processes import ROOT
from tests.harness.serializability import Transaction, anomalies

HISTORIES = Path(os.environ.get("KVSTORE_HISTORIES", ROOT.parent / "shared/histories"))


def write(value, began, ended=math.inf):
    return Call("write", began, ended, value)


def read(value, began, ended):
    return Call("read", began, ended, value)


@pytest.mark.parametrize(
    ("calls", "verdict"),
    [
        ([write(1, 0, 1), read(1, 2, 3)], True),
        ([write(1, 0, 1), read(None, 2, 3)], False),
        ([write(1, 0, 9), read(None, 1, 2), read(1, 3, 4)], True),
        ([write(1, 0, 9), read(1, 1, 2), read(None, 3, 4)], False),
        ([write(1, 0), write(2, 1, 2), read(2, 3, 4), read(1, 5, 6)], True),
        ([read(1, 0, 1), write(1, 2)], False),
        ([write(1, 0, 1), Call("cas", 2, 5, 2, 1), Call("cas", 3, 4, 3, 1)], False),
        ([write(1, 0, 1), Call("failed-cas", 2, 3, 2, 1)], False),
    ],
)
def test_small_register_histories(calls, verdict):
    assert is_linearizable(calls) is verdict


def parse_jepsen_log(text):
    calls, under_way = [], {}
    for moment, (process, event, kind, value) in enumerate(
        re.findall(r"- (\d+)\s+:(\w+)\s+:(\w+)\s+(.*)", text)
    ):
        numbers = [None, None, *map(int, re.findall(r"\d+", value))]
        if event == "invoke":
            under_way[process] = Call(kind, moment, value=numbers[-1], expected=numbers[-2])
            continue
        call = under_way.pop(process)
        if event == "info":
            calls.append(call)
        elif event == "ok":
            calls.append(Call(kind, call.began, moment, numbers[-1], numbers[-2]))
        elif kind == "cas":
            calls.append(Call("failed-cas", call.began, moment, call.value, call.expected))
    return calls + [call for call in under_way.values() if call.kind != "read"]


@pytest.mark.skipif(not HISTORIES.is_dir(), reason="see docs/testing.md for these histories")
def test_the_histories_published_with_porcupine_get_their_known_verdicts():
    rows = [line.split("\t") for line in (HISTORIES / "verdicts.tsv").read_text().splitlines()[1:]]
    assert len(rows) == 102
    for name, verdict in rows:
        calls = parse_jepsen_log((HISTORIES / name).read_text())
        assert is_linearizable(calls) is (verdict == "true"), name


def txn(text, **details):
    """`x+1` appends 1 to x, and `x=12` reads [1, 2] there."""
    steps = [
        ("append", word[0], int(word[2:]))
        if word[1] == "+"
        else ("read", word[0], [*map(int, word[2:])])
        for word in text.split()
    ]
    return Transaction(steps, **details)


@pytest.mark.parametrize(
    ("name", "history"),
    [
        ("G0", [txn("x+1 y+1"), txn("x+2 y+2"), txn("x=12 y=21")]),
        ("G1a", [txn("x+1", outcome="aborted"), txn("x=1")]),
        ("G1b", [txn("x+1 x+2"), txn("x=1")]),
        ("G1c", [txn("x+1 y=1"), txn("y+1 x=1")]),
        ("G-single", [txn("x+1 y+1"), txn("x= y=1")]),
        ("G2", [txn("x= y+1"), txn("y= x+1")]),
        ("lost update", [txn("x+1"), txn("x+2"), txn("x=1"), txn("x=2")]),
        ("doubled append", [txn("x+1"), txn("x=11")]),
        ("own append missing", [txn("x+1 x=")]),
        ("stale read", [txn("x+1", began=0, ended=1), txn("x=", began=2, ended=3)]),
    ],
)
def test_each_anomaly_is_caught_and_named(name, history):
    assert list(anomalies(history)) == [name]


def test_a_serial_history_is_clean_whatever_became_of_unknown_transactions():
    history = [
        txn("x= x+1 x=1"),
        txn("x=1 y+1", outcome="unknown"),
        txn("x+2", outcome="unknown"),
        txn("y=1 x=1"),
    ]
    assert anomalies(history, real_time=True) == {}


def test_only_strict_forbids_seeing_the_later_of_two_unrelated_commits_alone():
    history = [
        txn("x+1", began=1, ended=2),
        txn("y+1", began=3, ended=4),
        txn("x= y=1", began=0, ended=5),
    ]
    assert anomalies(history) == {}
    assert list(anomalies(history, real_time=True)) == ["real-time cycle"]
