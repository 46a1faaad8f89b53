"""An application that the upgrade test runs on the old release's library.

It writes data of every kind, and then makes transfers under a lock until its input ends. After each
step it prints a line of JSON. Any error ends it.
"""

import json
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random

import every_kind

import kvstore

ACCOUNTS = ["bank/1", "bank/2", "joint/1", "joint/2", "trust/1", "trust/2"]
# The first release's kvctl can crash while its interpreter is torn down, so that is skipped.
KVCTL = """
import os
from kvstore.cli.main import main
try:
    main()
except SystemExit as end:
    os._exit(end.code or 0)
"""


def kvctl(*arguments):
    command = [sys.executable, "-P", "-c", KVCTL, *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def transfer(tx, lock, source, target):
    tx.put(source, str(int(tx.get(source) or 0) - 1))
    tx.add(target, 1)
    tx.add("transfers", 1)
    tx.fence(lock)


def keep_transferring(lock, random):
    balances = Counter()
    while not stopping:
        source, target = random.sample(ACCOUNTS, 2)
        db.transact(transfer, lock, source, target)
        balances.update({source: -1, target: 1, "transfers": 1})
        time.sleep(0.01)
    return balances


db, stopping, total = kvstore.connect(timeout=60), False, Counter()
facts = every_kind.write(db, kvctl, sys.argv[1])
watch = db.watch("transfers")
with db.lock("bank", ttl=60) as lock, ThreadPoolExecutor() as threads:
    callers = [threads.submit(keep_transferring, lock, Random(n)) for n in range(2)]
    print(json.dumps({"library": kvstore.__file__, **facts}), flush=True)
    sys.stdin.read()
    stopping = True
    for caller in callers:
        total.update(caller.result())
watched = [int(next(watch).changes[0].new) for _ in range(total["transfers"])]
print(json.dumps({"balances": total, "watched": watched, "token": lock.token}))
db.close()
