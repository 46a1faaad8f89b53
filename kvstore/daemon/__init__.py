"""A node as a process: all that the simulator leaves out.

process                      the real clock, disk and signals
routes, guard, tls           every gRPC route, and who may take it
unary_door, fitting          the plain calls, and the size of their responses
standard                     health and reflection
http, pages, dashboard/      the `http` address
metrics, overview, census    what it shows
logs
"""
