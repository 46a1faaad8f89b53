"""Carry what has been committed to the world outside, at least once and in order.

cdc        a prefix's snapshot and changes, in Debezium's envelope
envelope   that envelope, with and without schemas
topic      a topic's messages
delivery   what both do when the sink or the cluster is down, or an event is too large
sinks/     where events go
"""
