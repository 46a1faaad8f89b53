"""A client's request, at whichever node it arrives. It travels down this list.

batch_service   the Python client's stream; plain calls come from `daemon/unary_service.py`
admission       bounds the work that the node has taken on
gateway         puts the modules below together, and hands each request to the one for its kind
permissions     the rights that a request needs
reads, writes   check a request, and send it to the leaders of its ranges
watches         merges the changes of many ranges
turns           the queues for hot keys
timestamps      chooses the timestamp of a read
"""
