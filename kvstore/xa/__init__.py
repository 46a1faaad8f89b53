"""One transaction over this store and DB-API connections that have the `tpc_*` methods.

    time ------------------------------------------------------------------------------------>
    store         write "pending"                 commit: its writes, and "committed"     forget
    databases                  prepare, and confirm                            tpc_commit

The store goes last, so its one commit is the decision. That commit needs "pending" to be there, and
recovery aborts by deleting it. Only one of the two can win, however slow the coordinator is. A
prepared branch with neither record is rolled back.

coordinator   `transaction`: the two-phase commit above
recovery      `recover`: finishes the branches that a coordinator has left prepared
decisions     the store's record of each transaction
drivers       one database's branch, and where each driver departs from PEP 249
"""

from kvstore.xa.coordinator import transaction
from kvstore.xa.drivers import Connection
from kvstore.xa.recovery import Recovery, recover

__all__ = ["Connection", "Recovery", "recover", "transaction"]
