"""A node. Each folder imports only from those below it.

node        starts and stops a node, and is the only module that knows all the folders
cluster/    bootstrap, membership, users, restore and the admin calls
upkeep/     background work: splits, merges, placement, garbage and recovery
requests/   a client's request: admission, permissions, timestamps and the way to its ranges
ranges/     this node's replicas: the Raft driver, leadership, reads, writes and snapshots
peers/      the other nodes: links, routing, the route table and the clock
host        the clock, randomness, network and disk, which `kvstore.daemon` or the simulator gives
metrics     what a node counts as it works
audit_log   log lines about changes of users, and about denials
"""
