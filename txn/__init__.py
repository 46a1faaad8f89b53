"""Versions, locks and transactions, with no knowledge of how ranges are stored or replicated.

coordinator  two-phase commit
recovery     finishes a transaction whose coordinator has gone
plan         cuts a write along range boundaries
machine/     the state machine of one range, which applies the commands in its log
store/       versions, outcomes and expiries, in tables that the host provides
reads        which version a read may see
feed         the changes to a span, in order
evaluate     works out the writes and results of a request's operations
bundles      many independent writes in one command
locks        the lock table
queues       keys that get their commit's version into their name, for topics and locks
clock        the hybrid logical clock
context      a request's deadline
errors       why a range did not do what it was asked
limits       how big a request may be
spans        intervals of keys
"""
