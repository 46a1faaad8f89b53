"""Versions, locks and transactions, with no knowledge of how ranges are stored or replicated.

clock        the hybrid logical clock
mvcc         the versions of keys, in tables that the host provides
reads        which version a read may see
evaluate     what a write's operations come to
unchanged    whether what was read still holds
locks        who stands in whose way
parts        what a prepared transaction holds in a range
records      the coordinators' state, which a range holds for them
bundles      many independent writes in one command
memory       what became of each request
machine      one range: applies the commands in its log
expiry       which keys are due to be deleted
queues       keys that line up in the order of their commits
feed         the changes to a span, in order
reshape      the state of a range that splits or merges
garbage      drops what no reader needs any more
digest       a hash of a range, for comparing replicas
plan         cuts a write along range boundaries
coordinator  two-phase commit and its recovery
"""
