"""Gets a request to the right node, and retries it until its outcome is known.

bundles       many small calls as one request
session       what the client's calls use; it has the modules below for each event loop
retries       retrying a read or a write, without applying the write twice
pacer         holds a busy client's calls back, so that bundles stay large
pool          the connections, and the cache of ranges and leaders
connection    one stream of batches to one node
discovery     finding the node for an admin call
admin_rpc     one admin call to one node
"""
