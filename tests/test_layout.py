"""A newcomer finds the way by the folders, and by the header of each."""

import ast
import re

import pytest

from tests.harness.processes import ROOT

SOURCE = [path for name in ("kvstore", "raft", "txn") for path in (ROOT / name).rglob("*.py")]
FOLDERS = sorted({path.parent for path in SOURCE if path.parent.name != "v1"})


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT)))
def test_a_folder_is_small_and_its_header_names_all_that_it_holds(folder):
    modules = {path.stem for path in folder.glob("[!_]*.py")}
    inner = {other.name for other in FOLDERS if other.parent == folder}
    header = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    assert header and len(modules) <= 15
    if folder != ROOT / "kvstore":  # its header is for users
        assert (modules | inner) - set(re.findall(r"\w+", header)) == set()
