"""What a node does in the background, without being asked by a client.

loops       creates the others, and lists their loops and handlers
recovery    finds transactions whose coordinator has gone, and has them finished
garbage     collects old versions and outcomes, and expires keys in idle ranges
splitter    splits a range that is big or busy
merger      joins two ranges
mover       adds and removes a range's replicas, and hands its leadership over
reshaping   one change of a range's descriptor, for splits, merges and moves
placement   decides what should move or merge, as a pure function
placer      carries that out, at the leader of range 0
upgrader    raises the cluster version
"""
