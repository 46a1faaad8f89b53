import pytest

from tests.txn.ranges import Range


@pytest.fixture
def range_():
    return Range()
