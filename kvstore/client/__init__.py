"""The client library. Users import it as `kvstore` and `kvstore.aio`.

blocking, loop_thread   the blocking face
asynchronous            the calls
transaction, buffer     optimistic transactions, and their unsent writes
reading                 snapshots, and whatever comes in pages
values, arguments       what goes in and comes out
bundles, pacer          many small calls as one request, and when it leaves
pool                    the connections, and who leads what
session                 picks a node, and resends until the outcome is known
connection              one stream of batches to one node
"""
