import shutil
import subprocess
import sys
import tomllib
import zipfile

from packaging.requirements import Requirement

from tests.harness.processes import ROOT


def test_the_wheel_holds_the_typed_packages_and_works_from_any_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in "kvstore", "raft", "txn", "tests", "bench":
        shutil.copytree(ROOT / package, source / package)
    for file in "pyproject.toml", "README.md":
        shutil.copy(ROOT / file, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("raft_kvstore-*.whl"))) as wheel:
        wheel.extractall(site)
    packages = sorted(path.parent.name for path in site.glob("*/py.typed"))
    assert packages == ["kvstore", "raft", "txn"] and len(list(site.iterdir())) == 4

    code = "import kvstore, txn; print(txn.__file__, kvstore.open('db').add('n', 2))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert printed == f"{site}/txn/__init__.py 2\n"


def test_no_click_is_allowed_that_drops_the_reason_for_an_invalid_argument():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (click,) = (need for need in map(Requirement, needs) if need.name == "click")
    assert [*click.specifier.filter(["8.2.0", "8.3.3", "8.4.0"])] == ["8.4.0"]
