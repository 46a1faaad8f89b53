"""The commands under "Local" in `kvctl --help`. They work from a cluster.toml, on this machine.

cluster      serve, cluster ...
certs        certs init
demo         what `cluster demo` runs
processes    starting, finding and stopping the nodes' processes
"""
