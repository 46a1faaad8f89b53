"""A node as a process: all that the simulator leaves out.

process                      the real clock, disk and signals
routes, guard                every gRPC route, and who may take it
unary_door, standard         the plain calls; health and reflection
http, pages, dashboard/      the `http` address
metrics, overview, census    what it shows
logs
"""
