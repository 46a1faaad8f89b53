"""Import and export: keys and values in files that other programs read and write.

reader          tells a file's format from its content, and reads it
delimited       CSV and TSV
documents       JSON Lines, a JSON list, and the JSON of etcdctl and of Consul
items           what all formats share: limits, expiry times and warnings
external_sort   sorts more rows than fit in memory
bulk_load       writes many keys quickly, for an import or a restore
"""
