"""A node as a process: all that the simulator leaves out.

process             the real clock, disk and signals
listener            accepts connections, and tells our own streams from other gRPC calls
served              serves the former on the event loop
relay               passes the latter to grpcio
routes              every gRPC route
guard, tls          who is at the other end of a call
unary_service       the plain gRPC calls, and the admin calls
gathering           lets those of different callers form a batch
response_size       cuts their responses to what gRPC clients take
standard_services   gRPC's health checks and reflection
web/                the dashboard and the metrics
logs                the log's two formats
"""
