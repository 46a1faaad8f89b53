"""The client library. Users import it as `kvstore` and `kvstore.aio`.

blocking*, loop_thread          the blocking face
asynchronous, transaction       the calls
locking, outbox, subscribing    locks and topics, built on the store as an application would
idempotency, records            likewise idempotency keys; and the plain calls that all these use
digests                         whether two calls had the same arguments
prepared                        transactions that a coordinator outside decides
attempt, buffer                 optimistic transactions, and their unsent writes
contention                      when they take turns
reading, watching               snapshots, changes, and whatever else comes in pages
admin                           the admin calls, for kvctl
loading                         many keys at once, for import and restore
values, arguments               what goes in and comes out
bundles, pacer                  many small calls as one request, and when it leaves
session                         picks a node, and resends until the outcome is known
pool                            the connections, and who leads what
pin                             which cluster they must lead to
connection                      one stream of batches to one node
"""
