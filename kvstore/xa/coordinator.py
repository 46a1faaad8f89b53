"""One transaction over this store and DB-API connections that have the `tpc_*` methods.

    store         write "pending"                 commit: its writes, and "committed"     forget
    databases                  prepare, and confirm                            tpc_commit

The store goes last, so its one commit is the decision. That commit needs "pending" to be there, and
recovery aborts by deleting it. Only one of the two can win, however slow the coordinator is. A
prepared branch with neither record is rolled back. `drivers` does the talking to the databases.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from kvstore.client import asynchronous, records
from kvstore.client.blocking.client import Client
from kvstore.client.blocking.views import Transaction
from kvstore.client.transactions.buffer import Step
from kvstore.errors import ConditionFailed, Error, InvalidRequest, OutcomeUnknown, Unavailable
from kvstore.protocol.keyspace import SYSTEM
from kvstore.xa.drivers import FORMAT_ID, Connection, Driver, Xid, drivers_of
from txn.clock import SECOND
from txn.v1.data_pb2 import Bundle, Op

_STORE_ID = SYSTEM + b"xa-store-id"
_DECISIONS = SYSTEM + b"xa\0"
_PENDING, _COMMITTED = b"pending", b"committed"
_ABANDONED = "recovery took this transaction for abandoned, and has rolled it back"
_RETRY_SECONDS = 0.05, 0.2, 0.75

log = logging.getLogger(__name__)


class Recovery(NamedTuple):
    """How many branches were finished each way."""

    committed: int
    rolled_back: int


@contextmanager
def transaction(db: Client, *connections: Connection) -> Iterator[Transaction]:
    """Leaving the block commits everywhere, and an exception rolls back everywhere.

    After OutcomeUnknown the branches stay prepared: close the connections, and run `recover`.
    """
    drivers = _check(db, connections)
    gtrid = f"{db.run(_store_id)}-{secrets.token_hex(12)}"
    key, tx = _DECISIONS + gtrid.encode(), db.transaction()
    branches: dict[Driver, Xid] = {}
    attempt = tx.attempt
    attempt.is_committed_by_caller = True
    try:
        for number, driver in enumerate(drivers):
            driver.begin(xid := Xid(FORMAT_ID, gtrid, str(number)))
            branches[driver] = xid
            driver.mark(xid)
        yield tx
        attempt.begin_call()
        _write_pending(db, key)
        _prepare(db, key, branches)
    except BaseException:
        tx.rollback()
        _finish(db, key, branches, commit=False)
        raise

    attempt.is_committed_by_caller = False
    attempt.requirements[key] = Op.Check(value=_PENDING), _ABANDONED
    try:
        attempt.writes.add(key, Step(Bundle.PUT, _COMMITTED))
        _decide(tx)
    except OutcomeUnknown:
        raise
    except Error:  # anything else, such as an interrupt, leaves the decision open too
        _finish(db, key, branches, commit=False)
        raise
    _finish(db, key, branches, commit=True)


def recover(
    db: Client, *connections: Connection, grace: float = 5, prune: bool = False
) -> Recovery:
    """Finish the branches that this store's coordinators have left on these connections.

    A transaction gets `grace` seconds from its first prepare to decide for itself. `prune` says
    that these are *all* the databases in use, so that decisions none of them needs can go.
    """
    drivers = _check(db, connections)
    prefix = f"{db.run(_store_id)}-"
    # Before the branches are listed, so that each decided one has prepared all that it ever will.
    decisions = db.run(_decisions)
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
    for key, decision in decisions.items():
        if decision == _PENDING:
            db.run(partial(_settle, key, grace))
        elif prune:
            db.run(partial(_forget, key))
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
            has_committed = db.run(partial(_settle, _DECISIONS + xid.gtrid.encode(), grace))
            try:
                driver.recover(xid, commit=has_committed)
            except Exception as error:  # somebody was quicker, or it is another database's
                failures[xid] = error
            else:
                finished.append(has_committed)
    return failures


def _check(db: Client, connections: Sequence[Connection]) -> list[Driver]:
    if not isinstance(db, Client):
        raise InvalidRequest(
            "DB-API calls block, so kvstore.xa takes the client of kvstore.connect"
        )
    return drivers_of(connections)


def _own_branches(driver: Driver, prefix: str) -> list[Xid]:
    return [xid for xid in driver.prepared() if xid.gtrid.startswith(prefix)]


def _write_pending(db: Client, key: bytes) -> None:
    try:
        db.run(lambda inner: inner.records.write(records.put(key, _PENDING)))
    except OutcomeUnknown as unknown:
        raise Unavailable(f"the transaction was rolled back, because {unknown}") from None


def _prepare(db: Client, key: bytes, branches: dict[Driver, Xid]) -> None:
    try:
        for driver, xid in branches.items():
            driver.prepare(xid)
    except ConditionFailed:
        if db.run(lambda inner: inner.records.value(key)) is None:  # so it is no database's fault
            raise ConditionFailed(_ABANDONED) from None
        raise


def _decide(tx: Transaction) -> None:
    try:
        tx.commit()
    except OutcomeUnknown as unknown:
        try:
            has_committed = unknown.resolve()
        except Error:  # says nothing about the commit, whatever its kind
            raise unknown from None
        if not has_committed:
            raise Unavailable("the store did not answer in time; nothing was written") from None


def _finish(db: Client, key: bytes, branches: dict[Driver, Xid], *, commit: bool) -> None:
    """The outcome stands whatever happens here, so a failure is not the caller's."""
    have_ended = [_finish_branch(driver, xid, commit) for driver, xid in branches.items()]
    if all(have_ended):
        with suppress(Error):
            db.run(partial(_forget, key))


def _finish_branch(driver: Driver, xid: Xid, commit: bool) -> bool:
    """Whether it has surely ended as told. The connection is left usable, or else closed."""
    try:
        driver.finish(xid, commit=commit)
        return True
    except Exception as error:
        failure = f"{'tpc_commit' if commit else 'tpc_rollback'} failed on {driver.name} ({error})"
    try:
        driver.reset(xid)
        is_prepared = xid in driver.prepared()
    except Exception:
        driver.close()
        log.warning("%s, which is now closed; kvstore.xa.recover will finish the branch", failure)
        return False
    if is_prepared:
        log.warning("%s; kvstore.xa.recover will finish the branch", failure)
    elif commit:
        log.warning("%s; recovery or an operator has finished the branch already", failure)
    return not (is_prepared or commit)  # a refused PREPARE leaves nothing to roll back


async def _store_id(db: asynchronous.Client) -> str:
    """Tells this store's branches from those of another that uses the same databases."""
    while (known := await db.records.value(_STORE_ID)) is None:
        with suppress(ConditionFailed, OutcomeUnknown):
            new = records.put(_STORE_ID, secrets.token_hex(12).encode())
            await db.records.write(records.at_version(_STORE_ID, 0), new)
    return known.decode()


async def _decisions(db: asynchronous.Client) -> dict[bytes, bytes | None]:
    return {entry.key: entry.value async for entry in db.records.scan(records.under(_DECISIONS))}


async def _settle(key: bytes, grace: float, db: asynchronous.Client) -> bool:
    """Whether it has committed. If not, it never will."""
    store = db.records
    while (entry := await store.entry(key)) and entry.value == _PENDING:
        if store.session.pool.cluster_time() - entry.version < grace * SECOND:
            await asyncio.sleep(0.05)
            continue
        with suppress(ConditionFailed):
            await store.write(records.holds(key, _PENDING), records.delete(key))
    return entry is not None


async def _forget(key: bytes, db: asynchronous.Client) -> None:
    await db.records.write(records.delete(key))
