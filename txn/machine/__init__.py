"""The state machine of one range: what each replica does with the commands in its log.

range_machine  applies a batch: deletes expired keys, then hands each command to its handler
state          the replicated state that all handlers share, and how it is saved and loaded
writes         writes within one range, which commit in one phase
participant    a range's side of two-phase commit: prepare, decide, resolve, and recovery's probe
prepared       the locks and intents of a prepared transaction
records        the transaction records, their states, and a client's decision in XA
digests        the digests that replicas are asked for, so that they can be compared
reshape        the state of a range that splits or merges
"""
