"""kvctl.

main            the entry point, and errors as exit statuses
session         what commands share: the client, the open transaction, the output format
data, admin     commands that talk to a cluster
cluster, demo   commands that run nodes on this machine, with local_cluster
shell, words    the shell and scripts
output          tables and JSON
"""
