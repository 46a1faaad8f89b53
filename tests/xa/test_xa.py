"""The store and two PostgreSQL or MariaDB databases in one transaction."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from threading import Thread

import pg8000.dbapi
import psycopg
import psycopg2
import pytest
import sqlalchemy
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import dict_row

import kvstore
from kvstore import xa
from tests.harness import mariadb, postgres
from tests.harness.processes import ROOT, eventually

NOTHING, EVERYTHING = (0, 0, 0), (-2, 1, 1)


@pytest.fixture(scope="module")
def dsn():
    with postgres.running() as dsn:
        with psycopg.connect(dsn, dbname="postgres", autocommit=True) as admin:
            admin.execute("CREATE DATABASE east")
            admin.execute("CREATE DATABASE west")
        yield dsn


@pytest.fixture
def banks(dsn):
    with ExitStack() as stack:
        banks = [
            stack.enter_context(psycopg.connect(dsn, dbname=name)) for name in ("east", "west")
        ]
        for bank in banks:
            bank.execute("SET lock_timeout = '10s'; DROP TABLE IF EXISTS accounts")
            bank.execute("CREATE TABLE accounts (balance int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
            bank.execute("INSERT INTO accounts VALUES (0)")
            bank.commit()
        yield banks


def ask(bank, query):
    with bank.transaction():
        return bank.execute(query).fetchone()[0]


def balances(db, banks):
    assert ask(banks[0], "SELECT count(*) FROM pg_prepared_xacts") == 0
    return int(db.get("ann") or 0), *(
        ask(bank, "SELECT min(balance) FROM accounts") for bank in banks
    )


def coordinator(cluster, dsn, point, signal_name):
    arguments = ",".join(cluster.endpoints), dsn, point, signal_name
    command = [sys.executable, "-m", "tests.harness.xa_coordinator", *arguments]
    return subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize(
    ("point", "expected", "recovered"),
    [
        ("after the statements", NOTHING, (0, 0)),
        ("before tpc_prepare east", NOTHING, (0, 0)),
        ("after tpc_prepare east", NOTHING, (0, 1)),
        ("after tpc_prepare west", NOTHING, (0, 2)),
        ("before tpc_commit east", EVERYTHING, (2, 0)),
        ("after tpc_commit east", EVERYTHING, (1, 0)),
        ("after tpc_commit west", EVERYTHING, (0, 0)),
    ],
)
def test_all_three_agree_wherever_the_coordinator_is_killed(
    cluster, db, dsn, banks, point, expected, recovered
):
    with coordinator(cluster, dsn, point, "KILL") as process:
        assert process.wait() == -signal.SIGKILL
    assert xa.recover(db, *reversed(banks), grace=0, prune=True) == recovered
    assert balances(db, banks) == expected
    assert db.run(xa.decisions.read_all) == {}


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ("before tpc_prepare west", NOTHING),
        ("after tpc_prepare west", NOTHING),
        ("before tpc_commit east", EVERYTHING),
    ],
)
def test_recovery_and_a_slow_coordinator_do_not_contradict_each_other(
    cluster, db, dsn, banks, point, expected
):
    with coordinator(cluster, dsn, point, "STOP") as process:
        try:
            os.waitid(os.P_PID, process.pid, os.WSTOPPED)
            xa.recover(db, *banks, grace=0)
        finally:
            process.send_signal(signal.SIGCONT)
        assert ("took this transaction for abandoned" in process.stderr.read()) == (
            expected == NOTHING
        )
        assert process.wait() == (expected == NOTHING)
    assert balances(db, banks) == expected


def test_recovery_touches_only_its_own_stores_branches(cluster, db, dsn, banks, tmp_path):
    with psycopg.connect(dsn, dbname="east") as stranger:
        stranger.tpc_begin("somebody else's")
        stranger.tpc_prepare()
        with (
            coordinator(cluster, dsn, "before tpc_commit east", "KILL"),
            kvstore.open(tmp_path) as other,
        ):
            eventually(lambda: db.get("ann"))
            assert xa.recover(other, *banks, grace=0) == (0, 0)
        raw = psycopg.connect(dsn, dbname="east", client_encoding="SQL_ASCII")
        with raw, pytest.raises(kvstore.InvalidRequest, match="client_encoding"):
            xa.recover(db, raw, prune=True)
        assert xa.recover(db, *banks) == (2, 0)
        stranger.tpc_commit()
    assert balances(db, banks) == EVERYTHING


def test_a_no_from_any_of_the_three_rolls_all_back(db, banks):
    def transfer(interfere):
        with xa.transaction(db, *banks) as tx:
            tx.put("ann", str(int(tx.get("ann") or 0) - 2))
            for bank in banks:
                bank.execute("UPDATE accounts SET balance = balance + 1")
            interfere()

    for error, interfere in [
        (ZeroDivisionError, lambda: 1 / 0),
        (kvstore.Conflict, lambda: db.put("ann", "0")),
        (psycopg.IntegrityError, lambda: banks[1].execute("INSERT INTO accounts VALUES (1)")),
    ]:
        with pytest.raises(error):
            transfer(interfere)
        assert balances(db, banks) == NOTHING
    transfer(lambda: None)
    assert balances(db, banks) == EVERYTHING


def test_a_database_whose_statement_failed_is_not_taken_to_have_prepared(db, banks):
    with (
        pytest.raises(kvstore.ConditionFailed, match="connection 2"),
        xa.transaction(db, *banks) as tx,
    ):
        tx.add("ann", -2)
        banks[0].execute("UPDATE accounts SET balance = 1")
        with pytest.raises(psycopg.DataError):
            banks[1].execute("UPDATE accounts SET balance = 1 / 0")
    assert balances(db, banks) == NOTHING


def test_the_example_moves_money_to_two_databases(cluster, dsn):
    command = [
        sys.executable,
        ROOT / "examples/xa_transfer.py",
        f"{dsn} dbname=east",
        f"{dsn} dbname=west",
    ]
    environment = {**os.environ, "KVSTORE_ENDPOINTS": ",".join(cluster.endpoints)}
    assert (
        subprocess.check_output(command, env=environment, text=True) == "store 70, banks [15, 15]\n"
    )


def test_kvctl_lists_warns_of_and_decides_prepared_transactions(cluster, db):
    for gid in "first", "second":
        with db.transaction() as tx:
            tx.put(gid, "")
            tx.prepare(gid)
    assert [
        txn["gid"] for txn in json.loads(cluster.kvctl("--json", "xa", "list").out)
    ] == db.prepared()
    eventually(lambda: "transaction 'first' has been prepared for" in cluster.kvctl("status").err)
    assert cluster.kvctl(stdin="xa commit first\nxa rollback second\n").returncode == 0
    assert cluster.kvctl("xa", "commit", "second").returncode == 1
    assert db.get_many(["first", "second"]) == [b"", None]


def test_branches_stay_prepared_while_the_decision_cannot_be_learned(db, dsn, banks, monkeypatch):
    def resolve(timeout):
        raise kvstore.InvalidRequest("the client is closed")

    def commit_and_lose_the_reply(tx, commit=kvstore.Transaction.commit):
        commit(tx)
        raise kvstore.OutcomeUnknown("no reply", resolve)

    monkeypatch.setattr(kvstore.Transaction, "commit", commit_and_lose_the_reply)
    east = psycopg.connect(dsn, dbname="east")
    with pytest.raises(kvstore.OutcomeUnknown), xa.transaction(db, east) as tx:
        tx.add("ann", -1)
        east.execute("UPDATE accounts SET balance = 1")
    east.close()
    assert xa.recover(db, *banks) == (1, 0) and balances(db, banks) == (-1, 1, 0)


class Proxy:
    """Hides what the connection is, and has some of its methods replaced."""

    def __init__(self, connection, **methods):
        self._connection = connection
        vars(self).update(methods)

    def __getattr__(self, name):
        method = getattr(self._connection, name)
        return lambda *args: method(*args)


def run(connection, statement):
    with closing(connection.cursor()) as cursor:
        cursor.execute(statement)
        return cursor.fetchall() if cursor.description else None


def transfer(db, connection, *statements):
    """Its block catches the errors of its statements."""
    with xa.transaction(db, connection) as tx:
        tx.add("ann", -1)
        for statement in statements:
            with suppress(psycopg.DataError, psycopg2.DataError):
                run(connection, statement)


DEPOSIT = "UPDATE accounts SET balance = balance + 1"


@pytest.fixture(params=["psycopg", "dict rows", "psycopg2", "SQLAlchemy", "SQLAlchemy psycopg2"])
def east(request, dsn, banks):
    connect = psycopg2.connect if "psycopg2" in request.param else psycopg.connect
    options = {"row_factory": dict_row} if request.param == "dict rows" else {}
    with closing(connect(dsn, dbname="east", **options)) as connection:
        if "SQLAlchemy" in request.param:
            url = f"postgresql+{connect.__module__.partition('.')[0]}://"
            engine = sqlalchemy.create_engine(url, creator=lambda: connection)
            with closing(engine.raw_connection()) as pooled:
                yield pooled
        else:
            yield connection


@pytest.mark.parametrize(
    ("statements", "reason"),
    [
        ([DEPOSIT, "SELECT 1 / 0"], "a statement failed on connection 1"),
        ([DEPOSIT, "ROLLBACK"], "ran ROLLBACK, COMMIT or RESET ALL on connection 1"),
        ([DEPOSIT, "ROLLBACK", "SELECT 1"], "ran ROLLBACK"),
        ([DEPOSIT, "ROLLBACK AND CHAIN", DEPOSIT], "ran ROLLBACK"),
        (["COMMIT", "BEGIN", DEPOSIT], "may have committed by itself"),
    ],
)
def test_the_store_does_not_commit_without_all_of_a_branch(db, banks, east, statements, reason):
    with pytest.raises(kvstore.ConditionFailed, match=reason):
        transfer(db, east, *statements)
    assert balances(db, banks) == NOTHING
    isolation = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"
    transfer(db, east, isolation, DEPOSIT, "SAVEPOINT s", "SELECT 1 / 0", "ROLLBACK TO s")
    assert balances(db, banks) == (-1, 1, 0)


def test_a_connection_is_usable_after_a_deferred_constraint_has_failed(db, banks, east, caplog):
    with pytest.raises((psycopg.IntegrityError, psycopg2.IntegrityError)):
        transfer(db, east, "INSERT INTO accounts VALUES (0)")
    east.rollback()
    run(east, DEPOSIT)
    east.commit()
    assert balances(db, banks) == (0, 1, 0) and "recover" not in caplog.text


def test_recovery_works_through_each_driver(cluster, db, dsn, banks, east):
    with coordinator(cluster, dsn, "before tpc_commit east", "KILL") as process:
        process.wait()
    assert xa.recover(db, east, banks[1], prune=True) == (2, 0)
    assert balances(db, banks) == EVERYTHING


def test_a_connection_is_usable_after_recovery_has_committed_its_branch(db, dsn, banks):
    def commit_too_late():
        with psycopg.connect(dsn, dbname="east") as other:
            assert xa.recover(db, other) == (1, 0)
        banks[0].tpc_commit()

    transfer(db, Proxy(banks[0], tpc_commit=commit_too_late), DEPOSIT)
    banks[0].commit()
    assert balances(db, banks) == (-1, 1, 0)


def test_a_connection_that_is_lost_after_the_decision_is_closed_and_named(db, dsn, banks, caplog):
    def commit_when_cut_off():
        ask(banks[1], f"SELECT pg_terminate_backend({east.info.backend_pid}, 10000)")
        east.tpc_commit()

    east = psycopg.connect(dsn, dbname="east")
    transfer(db, Proxy(east, tpc_commit=commit_when_cut_off), DEPOSIT)
    assert "failed on connection 1" in caplog.text and "now closed" in caplog.text
    assert xa.recover(db, *banks) == (1, 0) and balances(db, banks) == (-1, 1, 0)


def test_a_prepare_that_did_nothing_is_noticed(db, banks):
    with pytest.raises(kvstore.ConditionFailed, match="connection 1 does not list branch 0"):
        transfer(db, Proxy(banks[0], tpc_prepare=lambda: None), "SELECT 1")
    assert balances(db, banks) == NOTHING


@pytest.mark.parametrize("wrap", [lambda connection: connection, Proxy])
def test_pg8000_and_asynchronous_connections_are_refused_by_name(db, dsn, banks, wrap):
    port = int(conninfo_to_dict(dsn)["port"])
    blocking = pg8000.dbapi.connect("test", host="127.0.0.1", port=port, database="east")
    asynchronous = asyncio.run(psycopg.AsyncConnection.connect(dsn, dbname="east"))
    try:
        for connection, name in (blocking, "pg8000"), (asynchronous, "is asynchronous"):
            with pytest.raises(kvstore.InvalidRequest, match=f"connection 1 .*{name}"):
                transfer(db, wrap(connection))
            with pytest.raises(kvstore.InvalidRequest, match=name):
                xa.recover(db, wrap(connection), prune=True)
    finally:
        blocking.close()
        asyncio.run(asynchronous.close())
    assert balances(db, banks) == NOTHING


def test_recovery_names_a_branch_whose_driver_kept_only_its_gtrid(db, dsn, banks):
    with psycopg.connect(dsn, dbname="east") as east:
        east.tpc_begin(gtrid := f"{db.run(xa.decisions.store_id)}-1")
        east.tpc_prepare()
        try:
            with pytest.raises(kvstore.InvalidRequest, match=f"{gtrid}.*by hand"):
                xa.recover(db, *banks, grace=0)
        finally:
            east.tpc_commit()


class OtherDriver:
    """Keeps its branches in memory, and lists each as `shape` makes it."""

    def __init__(self, shape=tuple):
        self.shape, self.branches, self.committed = shape, [], []

    def xid(self, *parts):
        return parts

    def tpc_begin(self, xid):
        self.current = xid

    def tpc_prepare(self):
        self.branches.append(self.current)

    def tpc_commit(self, xid=None):
        self.branches.remove(xid or self.current)
        self.committed.append(xid or self.current)

    def tpc_rollback(self, xid=None):
        self.branches = [other for other in self.branches if other != (xid or self.current)]

    def tpc_recover(self):
        return [self.shape(xid) for xid in self.branches]


@pytest.mark.parametrize(
    "shape", [str, lambda xid: xid[1:], lambda xid: dict(enumerate(xid)), lambda _: (1, 2, 3, b"")]
)
def test_an_unknown_shape_from_tpc_recover_is_an_error_and_prunes_nothing(db, shape):
    with pytest.raises(kvstore.InvalidRequest, match="tpc_recover of connection 1 gave"):
        transfer(db, odd := OtherDriver(shape))
    assert db.get("ann") is None and odd.branches == odd.committed == []

    transfer(db, Proxy(other := OtherDriver(), tpc_commit=lambda: None))
    other.shape = shape
    with pytest.raises(kvstore.InvalidRequest, match="neither"):
        xa.recover(db, other, prune=True)
    other.shape = tuple
    assert xa.recover(db, other, prune=True) == (1, 0) and len(other.committed) == 1


@pytest.fixture(scope="module")
def mariadb_port():
    if not mariadb.IS_INSTALLED:
        pytest.skip("MariaDB and its driver are not installed")
    with mariadb.running() as port:
        yield port


@pytest.fixture
def marias(mariadb_port):
    with ExitStack() as stack:
        marias = [stack.enter_context(mariadb.connect(mariadb_port)) for _ in range(2)]
        for bank, name in zip(marias, ("east", "west"), strict=True):
            run(bank, "SET lock_wait_timeout = 10, innodb_lock_wait_timeout = 10")
            run(bank, f"CREATE OR REPLACE DATABASE {name}")
            run(bank, f"USE {name}")
            run(bank, "CREATE TABLE accounts AS SELECT 0 AS balance")
        yield marias


def mariadb_balances(db, marias):
    found = []
    for bank in marias:
        assert bank.tpc_recover() == [] and run(bank, "SELECT @@autocommit") == [(0,)]
        found += run(bank, "SELECT balance FROM accounts")[0]
        bank.commit()
    return int(db.get("ann") or 0), *found


@pytest.mark.parametrize(
    ("point", "expected", "recovered"),
    [
        ("after tpc_prepare west", NOTHING, (0, 2)),
        ("before tpc_commit east", EVERYTHING, (2, 0)),
        ("after tpc_commit east", EVERYTHING, (1, 0)),
    ],
)
def test_mariadb_agrees_wherever_the_coordinator_is_killed(
    cluster, db, mariadb_port, marias, point, expected, recovered
):
    with coordinator(cluster, mariadb_port, point, "KILL") as process:
        assert process.wait() == -signal.SIGKILL
    assert xa.recover(db, *marias, grace=0, prune=True) == recovered
    assert mariadb_balances(db, marias) == expected
    assert db.run(xa.decisions.read_all) == {}


def test_recovery_keeps_a_decision_that_mariadb_leaves_to_a_live_coordinator(
    cluster, db, mariadb_port, marias
):
    with coordinator(cluster, mariadb_port, "before tpc_commit east", "STOP") as process:
        try:
            os.waitid(os.P_PID, process.pid, os.WSTOPPED)
            with pytest.raises(kvstore.Unavailable, match="is still prepared"):
                xa.recover(db, *marias, grace=0, prune=True)
        finally:
            process.kill()
    run(marias[0], "SELECT * FROM accounts")
    with pytest.raises(kvstore.Unavailable, match="connection 1 has a transaction open"):
        xa.recover(db, marias[0], prune=True)
    marias[0].rollback()
    assert xa.recover(db, *marias) == (2, 0) and mariadb_balances(db, marias) == EVERYTHING


def test_mariadb_and_postgresql_commit_together_and_are_usable_after_a_no(db, banks, marias):
    def deposit(*more):
        with xa.transaction(db, marias[0], banks[0]) as tx:
            tx.add("ann", -2)
            run(marias[0], DEPOSIT)
            for statement in DEPOSIT, *more:
                run(banks[0], statement)

    for statement in "SELECT 1 / 0", "INSERT INTO accounts VALUES (1)":
        with pytest.raises(psycopg.Error):
            deposit(statement)
        assert mariadb_balances(db, marias) == balances(db, banks) == NOTHING
    deposit()
    assert mariadb_balances(db, marias) == balances(db, banks) == (-2, 1, 0)


def test_a_deadlock_that_the_block_catches_rolls_all_back(db, marias):
    east, rival = marias
    run(rival, "INSERT INTO west.accounts SELECT seq FROM seq_1_to_50")  # the smaller one loses
    run(rival, "UPDATE west.accounts SET balance = 7")
    waiting = Thread(target=run, args=(rival, "UPDATE east.accounts SET balance = 7"))
    with pytest.raises(east.Error, match="ROLLBACK ONLY"), xa.transaction(db, east) as tx:
        tx.add("ann", -1)
        run(east, DEPOSIT)
        waiting.start()
        with pytest.raises(east.Error, match="Deadlock"):
            run(east, "UPDATE west.accounts SET balance = 1")
    waiting.join()
    rival.rollback()
    assert mariadb_balances(db, marias) == NOTHING
