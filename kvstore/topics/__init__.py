"""Consuming topics: at least once, and in the order of commits.

Publishing is part of a transaction, and so is in kvstore/client/transactions/outbox.py.

subscription      one consumer: what it delivers next, and when it retries
consumer_group    a group's position, delivery records and dead letters in the store
message           a message as its consumer gets it, with `ack` and `nack`
"""
