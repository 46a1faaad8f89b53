"""Begins, prepares and ends one transaction's branches, in the order that `__init__.py` shows."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from kvstore.client import records
from kvstore.client.blocking.client import Client
from kvstore.client.blocking.views import Transaction
from kvstore.client.transactions.buffer import Step
from kvstore.errors import ConditionFailed, Error, OutcomeUnknown, Unavailable
from kvstore.xa import decisions
from kvstore.xa.drivers import FORMAT_ID, Connection, Driver, Xid, drivers_of
from txn.v1.data_pb2 import Bundle, Op

_ABANDONED = "recovery took this transaction for abandoned, and has rolled it back"

log = logging.getLogger("kvstore.xa")


@contextmanager
def transaction(db: Client, *connections: Connection) -> Iterator[Transaction]:
    """Leaving the block commits everywhere, and an exception rolls back everywhere.

    After OutcomeUnknown the branches stay prepared: close the connections, and run `recover`.
    """
    drivers = drivers_of(db, connections)
    gtrid = f"{db.run(decisions.store_id)}-{secrets.token_hex(12)}"
    key, tx = decisions.key_of(gtrid), db.transaction()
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
    attempt.requirements[key] = Op.Check(value=decisions.PENDING), _ABANDONED
    try:
        attempt.writes.add(key, Step(Bundle.PUT, decisions.COMMITTED))
        _decide(tx)
    except OutcomeUnknown:
        raise
    except Error:  # anything else, such as an interrupt, leaves the decision open too
        _finish(db, key, branches, commit=False)
        raise
    _finish(db, key, branches, commit=True)


def _write_pending(db: Client, key: bytes) -> None:
    try:
        db.run(lambda inner: inner.records.write(records.put(key, decisions.PENDING)))
    except OutcomeUnknown as unknown:
        raise Unavailable(f"the transaction was rolled back, because {unknown}") from None


def _prepare(db: Client, key: bytes, branches: dict[Driver, Xid]) -> None:
    try:
        for driver, xid in branches.items():
            driver.prepare(xid)
    except ConditionFailed:
        if db.run(lambda inner: inner.records.value(key)) is None:  # recovery has aborted it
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
    """The outcome stands whatever happens here, so a failure is not raised to the caller."""
    have_ended = [_finish_branch(driver, xid, commit) for driver, xid in branches.items()]
    if all(have_ended):
        with suppress(Error):
            db.run(partial(decisions.forget, key))


def _finish_branch(driver: Driver, xid: Xid, commit: bool) -> bool:
    """Whether the branch surely ended as told. The connection is left usable, or else closed."""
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
