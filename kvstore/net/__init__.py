"""How nodes and clients reach each other.

streams             the interface to the network: ordered streams, which may break at any time
dialling            calls a gRPC stream from an event loop
polled_call         calls one from a thread that blocks
grpc_call           what those two share: the headers, and why a call has ended
loop_stream         either end of a stream, on the event loop
http2               the HTTP/2 frames below all of them
local               streams within one process
send_queue          gathers small messages into batches
ports               addresses to listen on
credentials         the certificates and the token that a caller presents
authority           issues the certificates
certificate_checks  says why gRPC would refuse a certificate
"""
