"""What stops a node from starting, and what it says."""

import shutil
import socket

import pytest

from kvstore import NodeError
from tests.harness.processes import kvctl


def refusal(cluster, id):
    done = kvctl("serve", "--config", cluster.config_path, "--id", id)
    assert done.returncode == 2
    message = done.err[done.err.index("Error: ") :]
    assert message.count("\n") <= 2
    return message


def test_a_port_in_use(new_cluster):
    cluster = new_cluster(start=False)
    with socket.create_server(
        ("127.0.0.1", int(cluster.address(2).split(":")[1])), reuse_port=True
    ):
        assert f"cannot listen on {cluster.address(2)}: address already in use" in refusal(
            cluster, 2
        )
        with pytest.raises(NodeError, match="already in use"):
            cluster.start(cluster.ids)
    assert not any(map(cluster.pid, cluster.ids))


def test_a_locked_directory(cluster):
    assert "is locked by a running node" in refusal(cluster, 1)


def test_an_id_that_is_not_configured(cluster):
    assert "has no node 9; its nodes are 1, 2, 3" in refusal(cluster, 9)


def test_the_directory_of_another_node_or_cluster(new_cluster):
    ours, theirs = new_cluster(), new_cluster(1)
    ours.kill(ours.ids)
    theirs.kill(theirs.ids)
    own = ours.config.directory_of(1)
    shutil.rmtree(own)
    ours.config.directory_of(2).rename(own)
    assert "belongs to node 2, not to node 1" in refusal(ours, 1)
    shutil.rmtree(own)
    theirs.config.directory_of(1).rename(own)
    assert f"another cluster, whose node 1 is at {theirs.address(1)}" in refusal(ours, 1)


def test_the_directory_of_an_earlier_cluster_at_the_same_addresses(new_cluster, tmp_path):
    cluster = new_cluster()
    cluster.kill(cluster.ids)
    own = cluster.config.directory_of(1)
    own.rename(tmp_path / "earlier")
    cluster.destroy()
    cluster.start(cluster.ids)
    cluster.kill([1])
    shutil.rmtree(own)
    (tmp_path / "earlier").rename(own)
    assert "belongs to another cluster than most" in refusal(cluster, 1)
    assert cluster.connect(2).add("n", 1) == 1


def test_a_wiped_node_does_not_rejoin_as_if_it_had_promised_nothing(new_cluster):
    cluster = new_cluster()
    cluster.kill([2, 3])
    shutil.rmtree(cluster.config.directory_of(3))
    assert "node 3 by another directory, so it has lost its votes" in refusal(cluster, 3)
