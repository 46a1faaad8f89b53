"""What a node's `http` address serves.

http              as much HTTP as read-only pages need
pages             the routes, and who may see them
metrics           the page for Prometheus
overview          the data for the dashboard, whose files are in dashboard/
cluster_metrics   feeds' lag and sagas' counts, which take a scan of the cluster
"""
