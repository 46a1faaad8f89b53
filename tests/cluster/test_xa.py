"""The store and two PostgreSQL databases in one transaction."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import psycopg
import pytest

import kvstore
from kvstore import xa
from tests.harness import postgres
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
    script = ROOT / "tests/harness/xa_coordinator.py"
    command = [sys.executable, "-P", script, ",".join(cluster.endpoints), dsn, point, signal_name]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize(
    ("point", "expected", "recovered"),
    [
        ("after execute west", NOTHING, (0, 0)),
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
    assert db.run(xa._decisions) == {}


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
