"""The replicas on this node, and what they do with the requests that are routed to them.

store             creates the others, and registers their handlers with the router
writes, reads     what a range's leader does with a write, or with a read
watches           how it wakes a watch, and reads changes for it
leader/           what it keeps for one term: proposals, read rounds and lock waits
replica           one range's Raft member and state machine
replicas          all of them by id and by key; it makes the new one in a split
driver            the loop that moves them all, with one sync and one message to each peer a cycle
checkpoints       when their state goes to disk
snapshots         carries a replica to another node
lifecycle         installs the replicas that arrive, and erases those that go
closed_time       the timestamp below which a replica can no longer change
retention         how long versions and outcomes are kept
route_announcer   tells all nodes which ranges this one leads
"""
