"""A node's data directory: the Raft logs, and the state of its replicas.

directory       whose directory this is, and in which format
log             entries and hard state, synced every cycle
entries         what a log entry holds
journal         a small file in front of the log, so that a commit takes one flush
journal_format  the bytes of that file
state           applied writes, buffered in memory and checkpointed in bulk
checksum        the CRC that every row carries
disk            the interface to the disk: ordered tables with atomic, durable commits
lmdb_disk       the real disk, on LMDB
synced_file     the journal's real file, flushed on the event loop while that is fast
writer_thread   the thread that runs LMDB's write transactions, and slow flushes
address_space   how much address space an LMDB file gets
"""
