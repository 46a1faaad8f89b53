"""The blocking client. It runs the asyncio client's coroutines on the caller's thread.

client         `connect`, and the client's calls
views          snapshots and transactions
streams        watches, locks, subscriptions and their messages
twins          makes a blocking method from an asyncio one
session        runs a coroutine to its end, and lends it connections
polling        those connections, which block where others would wait
loop_thread    an event loop in the background, for locks, subscriptions and `run`
"""
