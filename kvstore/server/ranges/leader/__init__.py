"""What a node keeps while it leads a range. Elections are in the package `raft`.

leadership    takes commands and reads for one term, using the modules below
proposals     commands on their way through the log
read_rounds   reads that wait for a quorum to confirm the leader
lock_waits    requests that wait for a transaction's locks
partners      the ranges with which this one often commits
range_load    how busy the range is, and where a split would share the load
"""
