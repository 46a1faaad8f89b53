"""One transaction over this store and any DB-API connections that have the `tpc_*` methods.

    store         write "pending"                 commit: its writes, and "committed"     forget
    databases                       tpc_prepare                                tpc_commit

The store goes last, so its one commit is the decision. That commit needs "pending" to be there, and
recovery aborts by deleting it. Only one of the two can win, however slow the coordinator is. A
prepared branch with neither record is rolled back.
"""

import asyncio
import logging
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

from kvstore.client import asynchronous, records
from kvstore.client.blocking import Client
from kvstore.client.blocking_views import Transaction
from kvstore.client.buffer import Step
from kvstore.errors import ConditionFailed, Error, InvalidRequest, OutcomeUnknown, Unavailable
from kvstore.keyspace import SYSTEM
from txn.clock import SECOND
from txn.v1.data_pb2 import Bundle, Op

__all__ = ["Connection", "Recovery", "recover", "transaction"]

_FORMAT_ID = 0x6B76
_LIBPQ_IN_ERROR = 3
_STORE_ID = SYSTEM + b"xa-store-id"
_DECISIONS = SYSTEM + b"xa\0"
_PENDING, _COMMITTED = b"pending", b"committed"

log = logging.getLogger(__name__)


class Connection(Protocol):
    """The two-phase commit extension of PEP 249."""

    def xid(self, format_id: int, gtrid: str, bqual: str, /) -> Any: ...

    def tpc_begin(self, xid: Any, /) -> object: ...

    def tpc_prepare(self) -> object: ...

    def tpc_commit(self, xid: Any = ..., /) -> object: ...

    def tpc_rollback(self, xid: Any = ..., /) -> object: ...

    def tpc_recover(self) -> Sequence[Any]: ...


class Recovery(NamedTuple):
    """How many branches were finished each way."""

    committed: int
    rolled_back: int


@contextmanager
def transaction(db: Client, *connections: Connection) -> Iterator[Transaction]:
    """Leaving the block commits everywhere, and an exception rolls back everywhere.

    After OutcomeUnknown the branches stay prepared: close the connections, and run `recover`.
    """
    _check(db, connections)
    gtrid = f"{db.run(_store_id)}-{secrets.token_hex(12)}"
    key, tx, begun = _DECISIONS + gtrid.encode(), db.transaction(), []
    attempt = tx.attempt
    attempt.is_committed_by_caller = True
    try:
        for number, connection in enumerate(connections):
            connection.tpc_begin(connection.xid(_FORMAT_ID, gtrid, str(number)))
            begun.append(connection)
        yield tx
        attempt.begin_call()
        _write_pending(db, key)
        for number, connection in enumerate(connections, 1):
            if _has_failed(connection):
                raise ConditionFailed(
                    f"a statement failed on connection {number}; nothing was written"
                )
            connection.tpc_prepare()
    except BaseException:
        tx.rollback()
        _finish(db, key, begun, "tpc_rollback")
        raise

    attempt.is_committed_by_caller = False
    meaning = "recovery took this transaction for abandoned, and has rolled it back"
    attempt.requirements[key] = Op.Check(value=_PENDING), meaning
    try:
        attempt.writes.add(key, Step(Bundle.PUT, _COMMITTED))
        _decide(tx)
    except OutcomeUnknown:
        raise
    except Error:  # anything else, such as an interrupt, leaves the decision open too
        _finish(db, key, connections, "tpc_rollback")
        raise
    _finish(db, key, connections, "tpc_commit")


def recover(
    db: Client, *connections: Connection, grace: float = 5, prune: bool = False
) -> Recovery:
    """Finish the branches that this store's coordinators have left on these connections.

    A transaction gets `grace` seconds from its first prepare to decide for itself. `prune` says
    that these are *all* the databases in use, so that decisions none of them needs can go.
    """
    _check(db, connections)
    prefix = f"{db.run(_store_id)}-"
    # Before the branches are listed, so that each decided one has prepared all that it ever will.
    decisions = db.run(_decisions)
    committed = rolled_back = 0
    failures: dict[tuple[str, str], Exception] = {}
    for connection in connections:
        for xid in _own_branches(connection, prefix):
            has_committed = db.run(partial(_settle, _DECISIONS + xid[1].encode(), grace))
            try:
                (connection.tpc_commit if has_committed else connection.tpc_rollback)(xid)
            except Exception as error:  # somebody was quicker, or it is another database's
                failures[xid[1], xid[2]] = error
            else:
                committed, rolled_back = (
                    committed + has_committed,
                    rolled_back + (not has_committed),
                )
    for xid in (xid for connection in connections for xid in _own_branches(connection, prefix)):
        if failure := failures.get((xid[1], xid[2])):
            raise Unavailable(
                f"branch {xid[2]} of {xid[1]} is still prepared: {failure}"
            ) from failure
    for key, decision in decisions.items():
        if decision == _PENDING:
            db.run(partial(_settle, key, grace))
        elif prune:
            db.run(partial(_forget, key))
    return Recovery(committed, rolled_back)


def _check(db: Client, connections: Sequence[Connection]) -> None:
    if not isinstance(db, Client):
        raise InvalidRequest(
            "DB-API calls block, so kvstore.xa takes the client of kvstore.connect"
        )
    for connection in connections:
        if not hasattr(connection, "tpc_begin"):
            raise InvalidRequest(
                f"a {type(connection).__name__} has no two-phase commit (tpc_begin)"
            )


def _has_failed(connection: Connection) -> bool:
    """PostgreSQL answers PREPARE after a failed statement by rolling back, and reports no error."""
    info = getattr(connection, "info", None)
    return getattr(info, "transaction_status", None) == _LIBPQ_IN_ERROR


def _own_branches(connection: Connection, prefix: str) -> list[Any]:
    found = connection.tpc_recover()
    if any(isinstance(xid[1], bytes) for xid in found):  # psycopg cannot parse them then
        raise InvalidRequest("a connection gives its ids as bytes; set its client_encoding to UTF8")
    return [xid for xid in found if xid[0] == _FORMAT_ID and str(xid[1]).startswith(prefix)]


def _write_pending(db: Client, key: bytes) -> None:
    try:
        db.run(lambda inner: inner.records.write(records.put(key, _PENDING)))
    except OutcomeUnknown as unknown:
        raise Unavailable(f"the transaction was rolled back, because {unknown}") from None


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


def _finish(db: Client, key: bytes, connections: Sequence[Connection], method: str) -> None:
    """The outcome stands whatever happens here, so a failure is not the caller's."""
    is_finished = True
    for connection in connections:
        try:
            getattr(connection, method)()
        except Exception as error:
            is_finished = False
            log.warning("%s failed (%s); kvstore.xa.recover will finish the branch", method, error)
    if is_finished:
        with suppress(Error):
            db.run(partial(_forget, key))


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
