"""Cuts the responses of plain calls to the 4 MiB that gRPC clients take by default.

Each part is a response that the node could have given anyway, and says where to go on.
"""

from collections.abc import Iterator, Sequence

from google.protobuf.message import Message

from kvstore.v1.kv_pb2 import GetResponse, HistoryResponse, WatchResponse
from txn import limits

_MOST_BYTES = 4 * limits.MIB
_ROOM_BYTES = _MOST_BYTES - 2 * limits.KEY_BYTES
"""What the elements of a list may take, leaving room for the other fields."""
_FRAMING_BYTES = 5


def fit_get(response: GetResponse) -> None:
    """Reports the entries that do not fit as unread, unless even their keys would not fit."""
    if (excess := response.ByteSize() - _MOST_BYTES) <= 0:
        return
    entries = response.entries
    for kept in range(len(entries) - 1, 0, -1):
        excess -= entries[kept].ByteSize() - len(entries[kept].key) - 1
        if excess <= 0:
            response.unread.extend([entry.key for entry in entries[kept:]])
            del entries[kept:]
            return


def split_history(page: HistoryResponse) -> Iterator[HistoryResponse]:
    while page.ByteSize() > _MOST_BYTES:
        count = _count_that_fits(page.entries)
        yield HistoryResponse(
            entries=page.entries[:count], next=page.entries[count - 1].version - 1
        )
        page = HistoryResponse(entries=page.entries[count:], next=page.next)
    yield page


def split_watch(page: WatchResponse) -> Iterator[WatchResponse]:
    """Splits between versions if possible. One change cannot be cut, however big."""
    while page.ByteSize() > _MOST_BYTES and len(changes := page.changes) > 1:
        count = _count_that_fits(changes)
        version = changes[count].version
        earlier = sum(change.version < version for change in changes[:count])
        count, resume_key = (earlier, b"") if earlier else (count, changes[count].key)
        yield WatchResponse(changes=changes[:count], through=version - 1, resume_key=resume_key)
        page = WatchResponse(
            changes=changes[count:], through=page.through, resume_key=page.resume_key
        )
    yield page


def _count_that_fits(elements: Sequence[Message]) -> int:
    """How many of them fit in a response: at least one, and never all."""
    size = 0
    for count, element in enumerate(elements):
        size += element.ByteSize() + _FRAMING_BYTES
        if size > _ROOM_BYTES:
            return max(count, 1)
    return len(elements) - 1
