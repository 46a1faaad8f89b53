"""One database's branch of a transaction, through the driver that the application has chosen.

That `tpc_prepare` has returned proves little: PostgreSQL answers PREPARE without an error when the
transaction has failed or ended. So a branch counts as prepared only once the database has confirmed
it. `Driver` does this by PEP 249 alone, and its subclasses make up for where a driver departs from
that.
"""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple, Protocol, cast

from kvstore.client.blocking.client import Client
from kvstore.errors import ConditionFailed, InvalidRequest

FORMAT_ID = 0x6B76
_METHODS = "tpc_begin", "tpc_prepare", "tpc_commit", "tpc_rollback", "tpc_recover", "xid"
_IN_FAILED_SQL_TRANSACTION = "25P02"
_PSYCOPG2_STATUS_PREPARED = 5


class Connection(Protocol):
    """The two-phase commit extension of PEP 249."""

    def xid(self, format_id: int, gtrid: str, bqual: str, /) -> Any: ...

    def tpc_begin(self, xid: Any, /) -> object: ...

    def tpc_prepare(self) -> object: ...

    def tpc_commit(self, xid: Any = ..., /) -> object: ...

    def tpc_rollback(self, xid: Any = ..., /) -> object: ...

    def tpc_recover(self) -> Sequence[Any]: ...


class Xid(NamedTuple):
    format_id: int | None
    gtrid: str
    bqual: str | None


class Driver:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self.name = name
        """The connection's name, for messages."""

    def begin(self, xid: Xid) -> None:
        self._refuse_awaitable(self._connection.tpc_begin(self._native(xid)))

    def mark(self, xid: Xid) -> None:
        """Called after `begin`, so that `prepare` can tell that it has the same transaction."""

    def prepare(self, xid: Xid) -> None:
        """When this returns, the database has the branch where recovery will find it."""
        self._connection.tpc_prepare()
        try:
            is_listed = self._lists_own(xid)
        except Exception as error:
            raise InvalidRequest(
                f"{self.name} cannot confirm that it has prepared ({error}); nothing was written"
            ) from error
        if not is_listed:
            raise ConditionFailed(
                f"{self.name} does not list branch {xid.bqual} of {xid.gtrid} as prepared, so "
                "recovery could not finish it; nothing was written"
            )

    def finish(self, xid: Xid, *, commit: bool) -> None:
        """Ends the connection's own branch. If this raises, the branch may still be prepared."""
        self._end(commit)
        if commit and xid in self.prepared():
            raise ConditionFailed("the database still lists it as prepared")

    def reset(self, xid: Xid) -> None:
        """After a failure, runs an empty branch so that the driver forgets this one. May raise."""
        self.begin(_empty_branch(xid))
        self._end(commit=False)

    def close(self) -> None:
        with suppress(Exception):
            cast(Any, self._connection).close()

    def prepared(self) -> list[Xid]:
        """All the prepared branches in the database, including those of other programs."""
        self._refuse_awaitable(listed := self._connection.tpc_recover())
        return [self._parse(entry) for entry in listed]

    def recover(self, xid: Xid, *, commit: bool) -> None:
        """Ends a branch that another connection has prepared."""
        self._end(commit, self._native(xid))

    def _lists_own(self, xid: Xid) -> bool:
        return xid in self.prepared()

    def _end(self, commit: bool, *xid: object) -> None:
        (self._connection.tpc_commit if commit else self._connection.tpc_rollback)(*xid)

    def _native(self, xid: Xid) -> object:
        return self._connection.xid(FORMAT_ID, xid.gtrid, xid.bqual or "")

    def _parse(self, entry: Any) -> Xid:
        parts: list[Any] = []
        if not isinstance(entry, str | bytes | Mapping):
            with suppress(TypeError, LookupError):
                parts = [entry[index] for index in range(len(entry))]
        match parts:
            case [None, bytes(), None]:  # psycopg cannot parse them then
                raise InvalidRequest(
                    f"{self.name} gives its ids as bytes; set its client_encoding to UTF8"
                )
            case [int() | None as format_id, str() as gtrid, str() | None as bqual]:
                return Xid(format_id, gtrid, bqual)
            case [int(format_id), bytes(gtrid), bytes(bqual)]:
                return Xid(format_id, _text(gtrid), _text(bqual))
            case [int(format_id), int(first), int(second), bytes() | bytearray() | str() as data]:
                if len(data) == first + second:  # a row of XA RECOVER: two lengths, and both parts
                    return Xid(format_id, _text(data[:first]), _text(data[first:]))
        raise InvalidRequest(
            f"the tpc_recover of {self.name} gave {entry!r:.200}, which is neither (format_id, "
            "gtrid, bqual) nor (format_id, gtrid_length, bqual_length, data)"
        )

    def _refuse_awaitable(self, result: object) -> None:
        if inspect.isawaitable(result):
            if inspect.iscoroutine(result):
                result.close()
            raise _asynchronous(self.name)


class _SqlDriver(Driver):
    def _execute(self, statement: str) -> None:
        with closing(self._cursor()) as cursor:
            cursor.execute(statement)

    def _query(self, statement: str) -> Any:
        """The query's one value, whatever kind of row the connection is set to make."""
        with closing(self._cursor()) as cursor:
            cursor.execute(statement)
            row = cursor.fetchone()
        if isinstance(row, Mapping):
            return next(iter(row.values()))
        return row[0] if isinstance(row, tuple | list) else row

    def _cursor(self) -> Any:
        if not hasattr(self._connection, "cursor"):
            raise InvalidRequest(f"{self.name} has no cursor(), which kvstore.xa needs")
        return self._connection.cursor()


class _PostgreSQL(_SqlDriver):
    """After a ROLLBACK in the block the driver may begin anew, and would prepare only the rest.
    A setting that ends with the transaction gives that away.
    """

    def mark(self, xid: Xid) -> None:
        # Unlike a query or a savepoint, this leaves the block free to SET TRANSACTION.
        self._execute(f"SET LOCAL kvstore.xa = '{xid.gtrid}'")

    def prepare(self, xid: Xid) -> None:
        try:
            mark = self._query("SHOW kvstore.xa")
        except Exception as error:
            state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
            if state != _IN_FAILED_SQL_TRANSACTION:
                raise
            raise ConditionFailed(
                f"a statement failed on {self.name}; nothing was written"
            ) from None
        if _text(mark) != xid.gtrid:
            raise ConditionFailed(
                f"the block ran ROLLBACK, COMMIT or RESET ALL on {self.name}; nothing was written, "
                "except what that connection may have committed by itself"
            )
        super().prepare(xid)

    def finish(self, xid: Xid, *, commit: bool) -> None:
        self._end(commit)


class _Psycopg(_PostgreSQL):
    def _lists_own(self, xid: Xid) -> bool:
        # Its tpc_recover cannot end the transaction that it begins while a branch is prepared.
        query = f"SELECT count(*) FROM pg_prepared_xacts WHERE gid = '{self._native(xid)}'"
        try:
            return int(self._query(query)) == 1
        finally:
            self._execute("COMMIT")


class _Psycopg2(_PostgreSQL):
    def _lists_own(self, xid: Xid) -> bool:
        """psycopg2 allows no query between prepare and commit. But the mark has shown that the
        transaction is sound, and PostgreSQL either prepares a sound one or reports an error.
        """
        return bool(cast(Any, self._connection).status == _PSYCOPG2_STATUS_PREPARED)


class _MariaDB(_SqlDriver):
    """The server itself refuses a COMMIT or ROLLBACK in the block."""

    def finish(self, xid: Xid, *, commit: bool) -> None:
        try:
            self._end(commit)
        except Exception:
            if commit:
                raise
            # After a deadlock the driver has forgotten a branch that the server waits to end.
            self._execute(f"XA ROLLBACK {_literal(xid)}")
        if not commit:
            self.reset(xid)

    def reset(self, xid: Xid) -> None:
        try:
            cast(Any, self._connection).rollback()  # the server lets this end no branch
        except Exception:  # after its tpc_rollback, version 1 refuses that until a tpc_commit
            self.begin(_empty_branch(xid))
            self._end(commit=True)

    def recover(self, xid: Xid, *, commit: bool) -> None:
        # The driver ends only a branch that it has begun, and the server needs autocommit.
        if self._query("SELECT @@in_transaction"):  # turning autocommit on would commit it
            raise InvalidRequest(f"{self.name} has a transaction open")
        autocommit = int(self._query("SELECT @@autocommit"))
        self._execute("SET autocommit = 1")
        try:
            self._execute(f"XA {'COMMIT' if commit else 'ROLLBACK'} {_literal(xid)}")
        finally:
            self._execute(f"SET autocommit = {autocommit}")


_BY_PACKAGE = {
    "psycopg": _Psycopg,
    "psycopg2": _Psycopg2,
    "mariadb": _MariaDB,
    "mariadb_shared": _MariaDB,  # the same driver, from its version 2
}


def drivers_of(db: Client, connections: Sequence[Connection]) -> list[Driver]:
    if not isinstance(db, Client):
        raise InvalidRequest(
            "DB-API calls block, so kvstore.xa takes the client of kvstore.connect"
        )
    return [_driver_of(each, f"connection {n}") for n, each in enumerate(connections, 1)]


def _driver_of(connection: Connection, name: str) -> Driver:
    kind = type(connection).__name__
    for method in _METHODS:
        if not hasattr(connection, method):
            raise InvalidRequest(f"{name}, a {kind}, has no two-phase commit ({method})")
        if inspect.iscoroutinefunction(getattr(connection, method)):
            raise _asynchronous(f"{name} ({kind})")
    package = _package_of(connection)
    if package == "pg8000":
        raise InvalidRequest(
            f"{name} is pg8000's, whose tpc_commit leaves a prepared transaction uncommitted and "
            "reports no error; use psycopg"
        )
    return _BY_PACKAGE.get(package, Driver)(connection, name)


def _package_of(connection: Connection) -> str:
    """Judges by an object that the connection makes, since it may itself be a pool's proxy."""
    made = connection.xid(FORMAT_ID, "gtrid", "bqual")
    if type(made) is tuple and hasattr(connection, "cursor"):
        with closing(connection.cursor()) as made:
            pass
    return type(made).__module__.partition(".")[0]


def _asynchronous(name: str) -> InvalidRequest:
    return InvalidRequest(f"{name} is asynchronous, and kvstore.xa takes blocking connections")


def _empty_branch(xid: Xid) -> Xid:
    return xid._replace(gtrid=f"reset-{xid.gtrid}")


def _literal(xid: Xid) -> str:
    gtrid, bqual = xid.gtrid.encode().hex(), (xid.bqual or "").encode().hex()
    return f"X'{gtrid}', X'{bqual}', {xid.format_id}"


def _text(data: object) -> str:
    return data.decode(errors="replace") if isinstance(data, bytes | bytearray) else str(data)
