"""Records what a release must keep: its public names, and a sample of each format.

    python -m tests.release.record

Names are only ever added. A sample is written only for a format that has none.
"""

import asyncio
import json
import tempfile
import zipfile
from pathlib import Path

from kvstore.backup import archive
from kvstore.saga import Saga, Worker
from kvstore.storage import directory
from tests.harness.processes import Cluster
from tests.release import surface

HERE = Path(__file__).parent
SURFACE, SAMPLES = HERE / "surface.tsv", HERE / "samples"
BINARY_KEY, BIG_VALUE = b"\0\xff", bytes(range(256)) * 20


def order_saga(ship):
    order = Saga("order")
    order.step(name="charge")(lambda ctx: {"paid": ctx.input["total"]})
    order.step(name="ship", timeout=3600)(ship)
    return order


async def _leave_sagas(db):
    """One has completed, and one is in the middle of its second step."""
    halfway = asyncio.Event()

    async def ship(ctx):
        if ctx.saga_id == "halfway":
            halfway.set()
            await asyncio.Event().wait()
        return "by sea"

    order = order_saga(ship)
    working = asyncio.create_task(Worker(db, [order]).run())
    await order.start(db, "done", {"total": 5})
    await order.wait(db, "done")
    await order.start(db, "halfway", {"total": 7})
    await halfway.wait()
    working.cancel()
    await asyncio.wait([working])


def _write_samples(folder):
    cluster = Cluster(folder / "cluster", nodes=1, name="sample")
    try:
        cluster.start([1])
        db = cluster.connect()
        versions = [db.put("ann", str(number)) for number in range(20)]
        db.put(BINARY_KEY, BIG_VALUE)
        db.put("gone", "soon")
        db.put("lease", "long", ttl=86400)
        db.add("paid", 30, idempotency_key="payment-9")
        cluster.add_user("reader", "read prefix a")
        for payload in "first", "second":
            db.transact(lambda tx, payload=payload: tx.publish("orders", payload, key="k"))
        with db.subscribe("orders", "billing") as messages:
            next(messages).ack()
        db.run(_leave_sagas)
        assert cluster.kvctl("backup", folder / "backup").returncode == 0
        before_deletion = db.put("zoe", "100")
        db.delete("gone")
        assert cluster.kvctl("backup", folder / "backup").returncode == 0
        with db.transaction() as tx:
            tx.add("ann", -9)
            tx.add("zoe", 9)
            tx.prepare("transfer-7")
        cluster.stop([1])
        cluster.start([1])
        db.put("late", "only in the log")
    finally:
        cluster.close()
    (folder / "facts.json").write_text(json.dumps({"ann": versions, "zoe": before_deletion}))
    node = cluster.config.directory_of(1)
    files = {f"node/{name}": node / name for name in ("log.mdb", "state.mdb")}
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
