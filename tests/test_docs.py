"""The examples in the README, in docs/ and in examples/ are run as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kvstore import config
from tests.harness.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"^```(python|console|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def environment(cluster, monkeypatch):
    monkeypatch.setenv("KVSTORE_ENDPOINTS", ",".join(cluster.endpoints))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.name)
def test_a_pages_examples_work(page, tmp_path):
    names = {}
    for language, text in blocks_of(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            (tmp_path / "cluster.toml").write_text(text)
            assert config.load(tmp_path / "cluster.toml").nodes
        else:
            for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
                printed = subprocess.check_output(command, shell=True, text=True, cwd=tmp_path)
                assert re.fullmatch(re.escape(expected).replace(r"\.\.\.", ".*"), printed), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("bank", "which total 300"),
        ("order_outbox", "revenue: 42"),
        ("fresh_cache", "cached: {b'price/pear': b'4'}"),
        ("leader_election", "terms of office: 3"),
        ("order_saga", "['completed', 'compensated'], 8 lamps left, 40 charged"),
        ("order_choreography", "['take_stock', 'charge', 'return_stock'], 8 lamps left"),
        ("stock_reservation", "confirmed: ['zoe']"),
    ],
)
def test_an_example_gives_its_result(name, ending):
    printed = subprocess.check_output([sys.executable, ROOT / f"examples/{name}.py"], text=True)
    assert printed.endswith(ending + "\n")
