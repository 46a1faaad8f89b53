"""The blocking client. It wraps the asyncio client, whose loop runs on another thread.

client         `connect`, and the client's calls
views          snapshots and transactions
streams        watches, locks, subscriptions and their messages
loop_thread    the event loop and its thread
"""
