"""Real clusters that change shape."""

import asyncio
import json
import subprocess

from kvstore import Put
from kvstore.net.ports import free_addresses
from tests.harness.growth import grow_and_shrink
from tests.harness.processes import KVCTL, eventually, kvctl


def boundaries(cluster):
    return [r["start"] for r in json.loads(cluster.kvctl("--json", "ranges").out)]


def test_a_cluster_grows_and_shrinks_under_transfers_with_no_failed_call(new_cluster):
    cluster = new_cluster(1, splits=list("gmt"))
    assert asyncio.run(grow_and_shrink(cluster, callers=4))
    assert "node 1 has been removed" in cluster.log(1) and "Error" not in cluster.log(1)
    again = kvctl("serve", "--config", cluster.config_path, "--id", 1)
    assert again.returncode == 2 and "node 1 has been removed" in again.err


def test_splitting_and_merging_by_hand_and_by_size(new_cluster):
    cluster = new_cluster(splits=["m"], range_max_size="64KiB")
    db = cluster.connect()
    script = "split c\nsplit c\nput c 1\nmerge m\nmerge nothing\nsplit --escapes 'd\\xff'\n"
    assert cluster.kvctl(stdin=script).returncode == 0
    assert boundaries(cluster) == ["", "c", {"base64": "ZP8="}]
    assert cluster.kvctl("split", "").returncode == 2

    db.atomic(*(Put(f"z/{n:03}", bytes(1000)) for n in range(100)))
    assert eventually(lambda: boundaries(cluster)[3:]) == ["z/050"]
    cluster.kill(cluster.ids)
    cluster.start(cluster.ids)
    assert len(list(db.scan())) == 101 and len(boundaries(cluster)) == 4

    cluster.kill([3])
    refused = cluster.kvctl("merge", "c")
    assert refused.returncode == 3 and "node 3 is down" in refused.err


def test_a_dead_node_is_replaced_by_one_that_no_file_lists(new_cluster):
    cluster = new_cluster(dead_after="1s")
    db = cluster.connect()
    db.put("ann", "1")
    cluster.kill([3])
    eventually(lambda: " dead " in cluster.kvctl("status").out)
    assert cluster.kvctl("ranges").out.count("under-replicated") == 3
    refused = cluster.kvctl("node", "remove", 2)
    assert refused.returncode == 3 and "lack a majority while node 3 is down" in refused.err
    for id, address, problem in [
        (2, free_addresses(1)[0], "there is a node 2 already"),
        (9, cluster.address(1), "node 1 answers at"),
        (9, "nonsense", "is not an address"),
    ]:
        refused = cluster.kvctl("node", "add", "--id", id, "--address", address)
        assert refused.returncode == 2 and problem in refused.err

    added = cluster.kvctl(
        "node", "add", "--id", 4, "--address", free_addresses(1)[0], "--zone", "b"
    )
    assert "--id 4 --join" in added.out
    command = [*KVCTL, "serve", "--config", cluster.config_path, "--id", "4", "--join"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as newcomer:
        try:
            eventually(
                lambda: all(r.replicas == [1, 2, 4] for r in cluster.admin().status().ranges)
            )
            assert cluster.kvctl("node", "remove", 3).returncode == 0
            cluster.kill([1])
            assert db.add("ann", 1) == 2
        finally:
            newcomer.kill()
