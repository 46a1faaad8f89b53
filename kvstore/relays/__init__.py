"""Carry what has been committed to the world outside, at least once and in order.

cdc        a prefix's snapshot and changes, in Debezium's envelope
topic      a topic's messages
delivery   what both do when the sink or the cluster is down
sinks/     where events go
"""
