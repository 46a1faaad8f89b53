import pytest

from tests.txn.cluster import Cluster, Node
from tests.txn.ranges import Range


@pytest.fixture
def range_():
    return Range()


@pytest.fixture
def ranges():
    """Three, which meet at "h" and "p"."""
    return Cluster(b"h", b"p")


@pytest.fixture
def node(ranges):
    return Node(ranges)
