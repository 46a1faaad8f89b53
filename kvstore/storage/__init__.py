"""A node's data directory: the Raft log, and the state of its replicas.

disk       the seam: ordered tables with atomic, durable commits
lmdb_disk  the real disk
address_space  how much of it can be mapped
checksum   every row carries one
log        entries and hard state, synced every cycle
state      applied writes, gathered in memory and checkpointed in bulk
directory  whose directory this is, and in which format
"""
