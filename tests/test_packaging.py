import shutil
import subprocess
import sys
import zipfile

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
