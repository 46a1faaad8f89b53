"""What a log entry holds: a Batch of commands, or a zero byte and a Reshape.

No protobuf message begins with a zero, so the two are told apart without parsing either.
"""

from kvstore.v1.stored_pb2 import RangeDescriptor, Reshape
from raft import Entry, Membership

_RESHAPE = b"\0"


def members_of(descriptor: RangeDescriptor) -> Membership:
    return Membership(frozenset(descriptor.replicas), frozenset(descriptor.learners))


def encode_reshape(reshape: Reshape) -> bytes:
    return _RESHAPE + reshape.SerializeToString()


def decode_reshape(data: bytes) -> Reshape:
    return Reshape.FromString(data[1:])


def entry_of(index: int, term: int, data: bytes) -> Entry:
    """To Raft every reshape is a change of members, so they happen one at a time."""
    if data.startswith(_RESHAPE):
        return Entry(index, term, data, members_of(decode_reshape(data).range))
    return Entry(index, term, data)
