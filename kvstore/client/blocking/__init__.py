"""The blocking client. It wraps the asyncio client, whose loop runs on another thread.

client         `connect`, and the client's calls
views          snapshots and transactions
streams        watches, locks, subscriptions and their messages
twins          makes a blocking method from an asyncio one
loop_thread    the event loop and its thread
"""
