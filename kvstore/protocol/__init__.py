"""What the client and the server must agree on.

keyspace     the key spaces, and the keys that the store keeps for itself
validation   what makes a request invalid
rights       users' tokens, and what a user may do
turns        the queue in which transactions wait for hot keys
scan_pages   the rows of a page of a scan
health       what is wrong with a cluster, given its status
status_json  a cluster's status as plain data
protos       copying protobuf messages, and reading a `oneof`
"""
