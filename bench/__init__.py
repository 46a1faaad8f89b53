"""kvstore beside etcd, on this machine. docs/performance.md has the method.

data, systems, clients     the keys; the two clusters; the ways to call them
go/                        the same calls from etcd's own client
measuring                  takes turns, and sums up the rounds
throughput, ycsb, latency, size, watching, sagas      the rows
report                     tables and the chart
"""
