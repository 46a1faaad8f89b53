"""Real nodes whose clocks disagree."""

import pytest

from kvstore import Put
from kvstore.v1.kv_pb2 import BeginRequest, GetRequest, Uncertainty
from tests.harness.unary import Unary


@pytest.fixture
def skewed(new_cluster):
    """Five nodes, so that a write need not tell every node's clock about itself."""
    offsets = {1: 50, 2: 0, 3: 0, 4: -50, 5: -50}
    quirks = {id: [f"--clock-ms={ms}"] for id, ms in offsets.items()}
    cluster = new_cluster(5, quirks=quirks, splits=["h", "p", "t"])
    cluster.place(ann=1, max=4, zoe=5)
    return cluster


def test_a_read_through_any_node_sees_every_commit_acknowledged_before_it(skewed):
    db = skewed.connect()
    for n in range(40):
        value = b"%d" % n
        db.atomic(Put("ann", value), Put("zoe", value)) if n % 2 else db.put("ann", value)
        node = Unary(skewed.address(1 + n % 5))
        in_transaction = GetRequest(keys=[b"ann"], uncertainty=Uncertainty())
        assert node.get(in_transaction).entries[0].value == value
        at = node.begin(BeginRequest()).version
        assert node.get(GetRequest(keys=[b"ann"], at=at)).entries[0].value == value
        assert db.transact(lambda tx: tx.get_many(["max", "ann"])) == [None, value]


def test_it_is_the_uncertainty_interval_that_does_that(skewed):
    db, slow = skewed.connect(), Unary(skewed.address(5))
    moved_up = 0
    for n in range(30):
        written = db.put("ann", str(n))
        # The transaction begins after that, at a node whose clock has not got that far.
        begun = slow.get(GetRequest(keys=[b"zoe"], uncertainty=Uncertainty()))
        read = slow.get(GetRequest(keys=[b"ann"], at=begun.version, uncertainty=begun.uncertainty))
        assert read.entries[0].version == written
        if begun.version < written:
            moved_up += 1
            assert read.version == written
            assert db.get("ann", at=begun.version) != b"%d" % n  # what it would have missed
    assert moved_up > 0
