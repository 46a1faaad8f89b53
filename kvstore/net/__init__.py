"""How nodes and clients reach each other.

streams      the seam: ordered streams of messages, which may break at any time
grpc_aio     gRPC on the running event loop
grpc_thread  gRPC on threads, for the blocking client
outbox       gathers small messages into batches
ports        whether a port is free
local        within one process
"""
