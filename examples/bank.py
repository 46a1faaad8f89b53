"""Concurrent transfers with the blocking client. Start a cluster first: scripts/cluster start"""

import random
from concurrent.futures import ThreadPoolExecutor

import kvstore

ACCOUNTS = ["ann/balance", "max/balance", "zoe/balance"]


def transfer(tx: kvstore.Transaction, source: str, target: str, amount: int) -> bool:
    balance = int(tx.get(source) or 0)
    if balance < amount:
        return False
    tx.put(source, str(balance - amount))
    tx.add(target, amount)
    return True


with kvstore.connect() as db:
    db.atomic(*(kvstore.Put(account, "100") for account in ACCOUNTS))
    with ThreadPoolExecutor(4) as pool:
        orders = [(*random.sample(ACCOUNTS, 2), random.randint(1, 60)) for _ in range(40)]
        made = sum(pool.map(lambda order: db.transact(transfer, *order), orders))
    balances = [int(value or 0) for value in db.get_many(ACCOUNTS)]
    print(f"{made} transfers left {balances}, which total {sum(balances)}")
