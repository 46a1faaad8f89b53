"""Keys and values in files that other programs read and write.

items       what all formats share
delimited   CSV and TSV
documents   JSON Lines, a JSON list, and the JSON of etcdctl and of Consul
reading     tells the formats apart
"""
