"""Finishes the branches that a coordinator has left prepared, as the store's decision says."""

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from kvstore.client.blocking.client import Client
from kvstore.errors import InvalidRequest, Unavailable
from kvstore.xa import decisions
from kvstore.xa.drivers import FORMAT_ID, Connection, Driver, Xid, drivers_of

_RETRY_SECONDS = 0.05, 0.2, 0.75


class Recovery(NamedTuple):
    """How many branches were finished each way."""

    committed: int
    rolled_back: int


def recover(
    db: Client, *connections: Connection, grace: float = 5, prune: bool = False
) -> Recovery:
    """Finish the branches that this store's coordinators have left on these connections.

    A transaction gets `grace` seconds from its first prepare to decide for itself. `prune` says
    that these are *all* the databases in use, so that decisions none of them needs can go.
    """
    drivers = drivers_of(db, connections)
    prefix = f"{db.run(decisions.store_id)}-"
    # Read first: a transaction decided by now has prepared all its branches, so all get listed.
    stored = db.run(decisions.read_all)
    finished: list[bool] = []
    # A live coordinator may be about to finish a branch, and MariaDB lets nobody else do that.
    for pause in (0, *_RETRY_SECONDS):
        time.sleep(pause)
        failures = _recover_once(db, drivers, prefix, grace, finished)
        left = [xid for driver in drivers for xid in _own_branches(driver, prefix)]
        if not (failed := [xid for xid in left if xid in failures]):
            break
    else:
        xid, failure = failed[0], failures[failed[0]]
        raise Unavailable(
            f"branch {xid.bqual} of {xid.gtrid} is still prepared: {failure}"
        ) from failure
    if mangled := [xid.gtrid for xid in left if xid.format_id != FORMAT_ID]:
        raise InvalidRequest(
            f"a driver that drops parts of an id, such as pg8000, has prepared {mangled[0]}, so "
            "the store may have committed and kept no decision; commit or roll it back by hand"
        )
    for key, decision in stored.items():
        if decision == decisions.PENDING:
            db.run(partial(decisions.settle, key, grace))
        elif prune:
            db.run(partial(decisions.forget, key))
    return Recovery(finished.count(True), finished.count(False))


def _recover_once(
    db: Client, drivers: Sequence[Driver], prefix: str, grace: float, finished: list[bool]
) -> dict[Xid, Exception]:
    """Adds to `finished` whether each branch that it could end was committed."""
    failures = {}
    for driver in drivers:
        for xid in _own_branches(driver, prefix):
            if xid.format_id != FORMAT_ID:
                continue
            has_committed = db.run(partial(decisions.settle, decisions.key_of(xid.gtrid), grace))
            try:
                driver.recover(xid, commit=has_committed)
            except Exception as error:  # somebody has finished it, or it is another database's
                failures[xid] = error
            else:
                finished.append(has_committed)
    return failures


def _own_branches(driver: Driver, prefix: str) -> list[Xid]:
    return [xid for xid in driver.prepared() if xid.gtrid.startswith(prefix)]
