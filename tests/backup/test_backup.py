import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from kvstore import InvalidRequest
from kvstore.backup.archive import Archive

ACCOUNTS = [f"{letter}/{number}" for letter in "aimz" for number in range(25)]


def state(db, at=None):
    return {entry.key: (entry.value, entry.expires_at) for entry in db.scan(at=at)}


def transfer(tx, source, target):
    balances = tx.get_many([source, target])
    tx.put(source, str(int(balances[0]) - 1))
    tx.put(target, str(int(balances[1]) + 1))


def test_a_backup_taken_during_transfers_and_splits_restores_exactly(new_cluster, tmp_path):
    source, folder, done = new_cluster(), tmp_path / "backup", threading.Event()
    db, admin = source.connect(), source.admin()
    db.transact(lambda tx: [tx.put(account, "100") for account in ACCOUNTS])
    db.put(b"\xff\0", bytes(range(256)) * 8192, ttl=3600)
    source.add_user("early", "read prefix a/")

    def keep_transferring(seed):
        random = Random(seed)
        while not done.wait(0.005):
            db.transact(transfer, *random.sample(ACCOUNTS, 2))

    def keep_splitting():
        for key in Random(0).sample(ACCOUNTS, 20):
            if not done.wait(0.3):
                admin.split(key.encode())

    with ThreadPoolExecutor() as pool:
        works = [pool.submit(keep_splitting), *(pool.submit(keep_transferring, n) for n in (1, 2))]
        try:
            first = json.loads(source.kvctl("--json", "backup", folder).out)
            db.put("gone", "soon")
            earlier = db.snapshot().version
            db.delete("gone")
            source.add_user("late")
            second = json.loads(source.kvctl("--json", "backup", folder).out)
        finally:
            done.set()
    assert [work.result() for work in works] and len(admin.status().ranges) > 3
    assert int(second["earliest"]) == int(first["version"]) + 1

    for nodes, version, users in (1, earlier, ["early"]), (5, None, ["early", "late"]):
        target = new_cluster(nodes, splits=["k"])
        restored = target.kvctl("restore", folder, *(["--at", version] if version else []))
        assert restored.out.startswith("restored "), restored.err
        found = state(target.connect())
        assert found == state(db, version or int(second["version"]))
        assert sum(int(found[account.encode()][0]) for account in ACCOUNTS) == 100 * len(ACCOUNTS)
        assert [user.name for user in target.admin().users()] == users

    for at, why in (earlier, "the cluster is not empty"), (second["version"], "finished already"):
        refused = target.kvctl("restore", folder, "--at", at)
        assert refused.returncode == 3 and why in refused.err
    assert "another cluster's backup" in target.kvctl("backup", folder).err
    uncovered = target.kvctl("restore", folder, "--at", int(first["version"]) - 1)
    assert uncovered.returncode == 2 and "does not cover" in uncovered.err


def test_a_damaged_or_partial_backup_is_refused_before_anything_is_written(cluster, db, tmp_path):
    sound = tmp_path / "sound"
    for value in "1", "2":
        db.put("ann", value)
        assert cluster.kvctl("backup", sound).returncode == 0
    files = sorted(sound.iterdir())
    assert len(files) == 3

    def flip(path):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)

    for file in files:
        for harm in flip, lambda p: p.write_bytes(p.read_bytes()[:-9]), lambda p: p.unlink():
            shutil.copytree(sound, harmed := tmp_path / "harmed", dirs_exist_ok=True)
            harm(harmed / file.name)
            with pytest.raises(InvalidRequest, match=file.name):
                Archive.open(harmed)
    (nested := shutil.copytree(sound, tmp_path / "nested") / "manifest.json").write_text("[" * 9999)
    with pytest.raises(InvalidRequest, match=nested.name):
        Archive.open(nested.parent)
    for command in "restore", "backup":
        refused = cluster.kvctl(command, harmed)
        assert refused.returncode == 2 and "manifest.json" in refused.err
    assert db.get("ann") == b"2"
