"""How nodes and clients reach each other.

streams      the seam: ordered streams of messages, which may break at any time
grpc_aio     gRPC on the running event loop
grpc_thread  gRPC on threads, for the blocking client
local        within one process
"""
