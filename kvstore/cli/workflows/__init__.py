"""The commands under "Workflows" in `kvctl --help`.

publish    publish
feeds      relay, cdc
lock       lock
sagas      saga ...
xa         xa ...
"""
