"""Locks, through the blocking client."""

import pytest

import kvstore


def test_a_lock_excludes_and_closing_the_client_releases_it(cluster, db):
    other = cluster.connect()
    held = other.lock("exclusive", ttl=60).acquire()
    with pytest.raises(kvstore.Unavailable, match="was not free within"):
        db.lock("exclusive", timeout=0.3).acquire()
    assert not held.wait_lost(0.01)
    other.close()
    with db.lock("exclusive", timeout=20) as lock:
        assert lock.token > held.token and lock.is_held and not held.is_held


@pytest.mark.parametrize(
    "call",
    [
        lambda db: db.lock(""),
        lambda db: db.lock("x", ttl=None),
        lambda db: db.transaction().fence("a name"),
        lambda db: db.transaction().fence(db.lock("not acquired")),
    ],
)
def test_bad_arguments_are_refused(db, call):
    with pytest.raises(kvstore.InvalidRequest):
        call(db)
