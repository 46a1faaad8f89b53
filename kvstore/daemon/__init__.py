"""A node as a process: all that the simulator leaves out.

process             the real clock, disk and signals
routes              every gRPC route
guard, tls          who is at the other end of a call
unary_service       the plain gRPC calls, and the admin calls
response_size       cuts their responses to what gRPC clients take
standard_services   gRPC's health checks and reflection
http, pages         the `http` address, and what it serves
metrics, overview   the pages for Prometheus and for the dashboard, whose files are in dashboard/
cluster_metrics     feeds' lag and sagas' counts, which take a scan of the cluster
logs                the log's two formats
"""
