"""The cluster as a whole: how it comes to be, who is in it, and what operators ask of it.

admin_service   creates the others, and lists the admin calls
bootstrap       how new nodes become a cluster, or join one
membership      adding, draining and removing nodes
users           adding users, and authenticating their tokens
restore         refuses other requests while a backup is restored
admin           status, transfer, split, merge and verify
"""
