"""How nodes and clients reach each other.

streams      the seam: ordered streams of messages, which may break at any time
dialling     the calling end of a gRPC stream
http2        the frames below that
credentials  the certificates and the token that a caller shows
authority    makes the certificates
outbox       gathers small messages into batches
ports        addresses to listen on
local        within one process
"""
