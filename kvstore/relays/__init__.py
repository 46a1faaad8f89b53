"""Relays send what has been committed to other systems, at least once and in order.

cdc        change data capture: a prefix's snapshot, and then its changes
envelope   a change as an event in Debezium's envelope, with and without schemas
topic      relays a topic's messages
delivery   what both relays do when the sink or the cluster is down, or an event is too large
sinks/     where events go
"""
