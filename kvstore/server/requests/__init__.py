"""A client's request, at whichever node it arrives.

batch_service   the Python client's stream; plain calls come from `daemon/unary_service.py`
admission       bounds the work that the node has taken on
gateway         hands each request to `reads`, `writes`, `watches` or `turns`
permissions     the rights that a request needs
reads, writes   check a request, and send it to the leaders of its ranges
watches         merges the changes of many ranges
turns           the queues for hot keys
timestamps      chooses the timestamp of a read
"""
