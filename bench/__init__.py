"""kvstore beside etcd, on one machine. docs/performance.md gives the method."""
