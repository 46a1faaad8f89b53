"""Stock is held while a customer pays. A hold that is not confirmed in time frees itself."""

import time

import kvstore

STOCK, HOLDS = "stock/tickets", "hold/tickets/"


def reserve(tx: kvstore.Transaction, customer: str, count: int, seconds: float) -> bool:
    held = sum(int(entry.value or 0) for entry in tx.scan(HOLDS))
    if int(tx.get(STOCK) or 0) - held < count:
        return False
    tx.put(HOLDS + customer, str(count), ttl=seconds)
    return True


def confirm(tx: kvstore.Transaction, customer: str) -> bool:
    """False if the hold has expired. Should it expire before the commit, that is a conflict."""
    if (count := tx.get(HOLDS + customer)) is None:
        return False
    tx.delete(HOLDS + customer)
    tx.add(STOCK, -int(count), minimum=0)
    return True


with kvstore.connect() as db:
    db.put(STOCK, "2")
    db.transact(reserve, "ann", 2, 0.5)  # and she never pays
    while not db.transact(reserve, "zoe", 2, 60):
        time.sleep(0.1)
    print("confirmed:", [name for name in ("ann", "zoe") if db.transact(confirm, name)])
