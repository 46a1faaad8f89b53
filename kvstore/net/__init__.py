"""How nodes and clients reach each other.

streams             the interface to the network: ordered streams, which may break at any time
dialling            the calling end of a gRPC stream
http2               the HTTP/2 frames below that
local               streams within one process
send_queue          gathers small messages into batches
ports               addresses to listen on
credentials         the certificates and the token that a caller presents
authority           issues the certificates
certificate_checks  says why gRPC would refuse a certificate
"""
