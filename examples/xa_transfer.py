"""Moves money from this store to accounts in two PostgreSQL databases, all or nothing.

Run it with their two connection strings. The servers need `max_prepared_transactions` above zero.
"""

import sys

import psycopg

import kvstore
from kvstore import xa

with (
    kvstore.connect() as db,
    psycopg.connect(sys.argv[1]) as east,
    psycopg.connect(sys.argv[2]) as west,
):
    xa.recover(db, east, west)  # finishes whatever an earlier run left when it died
    db.put("acct/ann", "100")
    for bank in east, west:
        bank.execute("CREATE TABLE IF NOT EXISTS example_deposits (amount int)")
        bank.commit()

    with xa.transaction(db, east, west) as tx:
        tx.add("acct/ann", -30, minimum=0)
        for bank in east, west:
            bank.execute("INSERT INTO example_deposits VALUES (%s)", [15])

    query = "SELECT sum(amount) FROM example_deposits"
    totals = [total for bank in (east, west) for (total,) in bank.execute(query)]
    print(f"store {int(db.get('acct/ann') or 0)}, banks {totals}")
