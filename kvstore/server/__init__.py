"""A node. A request travels down this list, and `node.py` wires it together.

    batch_door               the stream of batches; plain calls come from daemon/unary_door
    users, permissions       who is calling, and whether they may
    gateway                  checks a request, picks its timestamp, cuts it along ranges
    intake, feeds            its share of that for writes, and for watches
    router, route table, peers     carry each piece to its range's leader, here or elsewhere
    range_service            what the leader does with a write
    range_reads              and with a read, which at a closed timestamp any replica can serve
    turn_service             queues for hot keys
    leadership               proposals, read rounds and lock waits, for one term
    replica, replicas        one range's Raft member and state machine; all of them by key
    driver                   the loop that moves all replicas: one sync and one message per turn

Beside that path:

    founding, nodes, registry, staffing    who is in the cluster
    checkpoints, snapshots, custody        how replicas reach the disk, arrive and go
    upkeep/                                what a node does unasked
    clock, timestamps, closed_time         what time it is, and up to when nothing can change
    retention, admission, admin, restoring, vitals

`kvstore.daemon` runs a node on the real clock, network and disk.
"""
