"""The commands under "Data" in `kvctl --help`.

keys             get, put, del, add, scan, history, watch
import_export    import, export
backups          backup, restore
"""
