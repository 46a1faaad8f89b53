"""The commands under "Admin" in `kvctl --help`. They inspect and change a running cluster.

status    status, ranges, txns, verify
resize    transfer, split, merge, node ...
users     user ...
bench     bench
load      the loop of callers that bench runs, and its timings
"""
