"""The other nodes: who they are, how to reach them, and whether their clocks agree.

transport        creates the others, and holds them for the layers above
router           carries a call to the leader of its key
route_table      which ranges there are, and who leads each
peers, link      all traffic with other nodes, and the stream to one of them
raft_messages    Raft's messages to and from protobuf
nodes            this node's copy of the cluster metadata
metadata_store   reads and changes the metadata in range 0
clock            the hybrid clock, checked against those of the peers
wall_clock       holds back a sudden jump of the machine's clock
"""
