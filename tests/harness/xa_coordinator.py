"""Moves 2 out of the store and 1 into each of two databases, and gets a signal on the way.

Arguments: the endpoints, PostgreSQL's connection string or MariaDB's port, the point, and KILL or
STOP.
"""

import os
import signal
import sys

import psycopg

import kvstore
from kvstore import xa
from tests.harness import mariadb

endpoints, dsn, point, signal_name = sys.argv[1:]


def reach(here):
    if here == point:
        os.kill(os.getpid(), getattr(signal, f"SIG{signal_name}"))


class Watched:
    def __init__(self, name):
        self._name = name
        if dsn.isdigit():
            self._connection = mariadb.connect(dsn, database=name)
        else:
            self._connection = psycopg.connect(dsn, dbname=name)

    def __getattr__(self, method):
        def call(*args):
            reach(f"before {method} {self._name}")
            result = getattr(self._connection, method)(*args)
            reach(f"after {method} {self._name}")
            return result

        return call


banks = Watched("east"), Watched("west")
with kvstore.connect(endpoints) as db:
    try:
        with xa.transaction(db, *banks) as tx:
            tx.add("ann", -2)
            for bank in banks:
                bank.cursor().execute("UPDATE accounts SET balance = balance + 1")
            reach("after the statements")
    except kvstore.ConditionFailed as error:
        sys.exit(str(error))
