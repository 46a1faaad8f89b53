"""How kvctl lists and loads its commands."""

import re
import subprocess
import sys

from tests.harness.processes import ROOT, kvctl


def groups_in_help():
    _, _, listing = kvctl("--help").out.partition("Show this message and exit.\n")
    sections = re.findall(r"^(\w+):\n((?:  .*\n)+)", listing, re.M)
    return {heading: re.findall(r"^  (\S+) +\S", rows, re.M) for heading, rows in sections}


def test_help_lists_the_commands_in_groups():
    assert [(heading, " ".join(names)) for heading, names in groups_in_help().items()] == [
        ("Data", "get put del add scan history watch import export backup restore"),
        ("Workflows", "publish relay cdc lock saga xa"),
        ("Admin", "status ranges txns verify transfer split merge node user bench"),
        ("Local", "serve cluster certs"),
    ]


def test_the_manual_has_each_command_in_the_section_that_help_puts_it_in():
    page = (ROOT / "docs/kvctl.md").read_text()
    sections = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", page, re.M | re.S))
    for heading, names in groups_in_help().items():
        first_column = " ".join(re.findall(r"^\| (`.*?) \|", sections[heading], re.M))
        assert [*dict.fromkeys(re.findall(r"`(\w+)", first_column))] == names


def test_get_imports_no_other_command_and_no_server(cluster):
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
        "from kvstore.cli.main import main; main()"
    )
    command = [sys.executable, "-c", program, "--endpoints", cluster.address(1), "get", "k"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert "was not found" in done.stderr
    modules = done.stdout.split()
    assert [m for m in modules if re.match(r"kvstore\.cli\.\w+\.", m)] == ["kvstore.cli.data.keys"]
    assert {"kvstore.server", "grpc", "lmdb", "rich", "prompt_toolkit"}.isdisjoint(modules)
