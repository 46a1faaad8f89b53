"""kvstore beside etcd, on this machine. docs/performance.md has the method.

data, systems, clients     the keys; the two clusters; the ways to call them
go/                        the same calls from etcd's own client
measuring                  runs the two stores alternately, and takes the medians
workers, throughput, ycsb, latency, size, watching, sagas      the workloads
report                     tables and the chart
"""
