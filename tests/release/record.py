"""Records what a release must keep: its public names, and a sample of each format.

    python -m tests.release.record

Names are only ever added. A sample is written only for a format that has none.
"""

import json
import tempfile
import zipfile
from pathlib import Path

from kvstore.backup import archive
from kvstore.storage import directory
from tests.harness.processes import Cluster
from tests.release import every_kind, surface

HERE = Path(__file__).parent
SURFACE, SAMPLES = HERE / "surface.tsv", HERE / "samples"


def _write_samples(folder):
    def kvctl(*arguments):
        cluster.kvctl(*arguments).check_returncode()

    cluster = Cluster(folder / "cluster", nodes=1, name="sample")
    try:
        cluster.start([1])
        db = cluster.connect()
        facts = every_kind.write(db, kvctl, folder / "backup")
        cluster.stop([1])
        cluster.start([1])
        db.put("late", "only in the log")
    finally:
        cluster.close()
    (folder / "facts.json").write_text(json.dumps(facts))
    node = cluster.config.directory_of(1)
    files = {f"node/{name}": node / name for name in ("log.mdb", "journal", "state.mdb")}
    _pack(f"data-{directory.FORMAT}", folder, files)
    files = {f"backup/{path.name}": path for path in sorted((folder / "backup").iterdir())}
    _pack(f"backup-{archive.FORMAT}", folder, files)


def _pack(name, folder, files):
    if not (path := SAMPLES / f"{name}.zip").exists():
        with zipfile.ZipFile(path, "w") as sample:
            for inner, file in (files | {"facts.json": folder / "facts.json"}).items():
                sample.writestr(zipfile.ZipInfo(inner), file.read_bytes(), zipfile.ZIP_DEFLATED)


def main():
    now = surface.current()
    if SURFACE.exists() and (lost := surface.lost(surface.from_text(SURFACE.read_text()), now)):
        raise SystemExit(f"these have been released, and must stay: {lost}")
    SURFACE.write_text(surface.to_text(now))
    SAMPLES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        _write_samples(Path(folder))


if __name__ == "__main__":
    main()
