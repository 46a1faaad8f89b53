"""Distributed locks with fencing tokens, written on the client as an application would.

lock     a fair lock, as a queue of leases
lease    one key in that queue, renewed until it ends
"""
