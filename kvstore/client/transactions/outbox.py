"""Where messages are kept: each topic is a queue, in the order of commits (see txn/queues.py)."""

from collections.abc import Mapping
from itertools import count
from random import Random

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.errors import InvalidRequest
from kvstore.protocol.keyspace import QUEUES
from kvstore.v1.records_pb2 import StoredMessage
from txn import queues


class Tags:
    """Suffixes for a commit's queue keys: random to be unique, and rising to keep their order."""

    def __init__(self, random: Random) -> None:
        self._numbers = count(random.getrandbits(8 * queues.TAG_BYTES - 1))

    def next(self) -> bytes:
        return next(self._numbers).to_bytes(queues.TAG_BYTES)


def queue_of(topic: bytes) -> bytes:
    return QUEUES + b"topic/" + topic + b"\0"


def new_key(topic: bytes, tags: Tags) -> bytes:
    return queue_of(topic) + queues.PENDING + tags.next()


def encode(payload: Data, key: Data | None, headers: Mapping[str, str] | None) -> bytes:
    body = arguments.data(payload, "payload")
    try:
        message = StoredMessage(
            payload=body, key=None if key is None else arguments.key(key), headers=headers
        )
    except (TypeError, ValueError, AttributeError):
        raise InvalidRequest("a message's headers must map text to text") from None
    return arguments.value(message.SerializeToString(deterministic=True))
