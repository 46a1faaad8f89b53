"""The client library. Users import it as `kvstore` and `kvstore.aio`.

admin            the admin calls, for kvctl
blocking/        the blocking client, which runs the asyncio one on a thread
asynchronous     the asyncio client, with every call
transactions/    optimistic transactions, idempotency keys and publishing
records          plain calls on the store's own keys, for locks, topics and sagas
reads            gets, scans and snapshots outside a transaction
watches          following the commits that change a span
transport/       getting a request to the right node, and retrying it
values           what calls return, and the operations of `atomic`
arguments        checks and converts what callers pass
cluster_pin      which cluster a client talks to
"""
