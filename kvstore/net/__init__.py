"""How nodes and clients reach each other.

streams      the seam: ordered streams of messages, which may break at any time
credentials  certificates and tokens, and channels that show them
authority    makes the certificates
grpc_aio     gRPC on the running event loop
grpc_thread  gRPC on threads, for the blocking client
outbox       gathers small messages into batches
ports        addresses to listen on
local        within one process
"""
