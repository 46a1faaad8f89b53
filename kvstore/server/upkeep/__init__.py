"""What a node does unasked.

sweeper     has lingering transactions recovered
collector   collects garbage
herald      tells all nodes about the ranges that this one leads
splitter    splits a range that is big or busy
merger      joins two ranges
mover       adds and removes a range's replicas, and hands its leadership over
placement   decides what should move or merge: a pure function
placer      has that done; it runs at the leader of range 0
upgrader    raises the cluster version
"""
