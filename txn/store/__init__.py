"""What a range keeps in ordered tables. All of a node's ranges share the same tables.

tables     the tables that the host must provide
mvcc       the versions of keys
unchanged  validation: whether what a transaction read still holds
outcomes   what became of each request and each transaction
expiry     which keys are due to be deleted
garbage    drops what no reader needs any more
digest     a hash of a range, for comparing replicas
"""
