"""Optimistic, serializable transactions, as the client runs them.

transaction    the calls that a user makes
attempt        one attempt's reads and commit, and the retries after a conflict
buffer         its writes, until it commits
contention     when transactions take turns at hot keys
idempotency    idempotency keys and their receipts
digests        hashes a call's arguments, to notice an idempotency key that is misused
outbox         the keys and values of published messages
prepared       transactions that a coordinator outside the store decides
"""
